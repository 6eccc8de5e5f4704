"""Results as a style file asks for them: selected, ordered and renamed."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from apg_bench.errors import UserError
from apg_bench.report.formats import is_printable
from apg_bench.report.labels import assignment
from apg_bench.report.loading import Group, Results
from apg_bench.report.style_file import Layout


def arranged(results: Results, layout: Layout) -> Results:
    """The returned layout's `colours` are by the methods' new names, and its `metrics` are columns of the runs."""
    groups = _selected(results, layout)
    runs = pd.concat([group.runs for group in groups])
    columns = [name for name in runs.select_dtypes("number") if runs[name].notna().any() and not _is_key(name, groups)]
    metrics = list(dict.fromkeys(_metric_named(name, columns) for name in layout.metrics or ()))
    renamed = [_renamed(group, layout.labels) for group in groups]
    for (task, method), count in Counter((group.task, group.method) for group in renamed).items():
        if count > 1:
            raise UserError(f"the style's labels name {count} different settings {method} on {task}")
    colours = {}
    for old, new in zip(groups, renamed, strict=True):
        if (index := _method_index(old, layout.colours, new.method)) is not None:
            colours[new.method] = list(layout.colours.values())[index]
    labels = layout.labels | {
        column: text for name, text in layout.labels.items() if (column := _column(name, columns))
    }
    lower = [column for name in layout.lower_is_better if (column := _column(name, columns))]
    hidden = set(results.runs["directory"]) - set(runs["directory"])
    warnings = [warning for warning in results.warnings if warning[0] not in hidden]
    return dataclasses.replace(
        results,
        runs=pd.concat([group.runs for group in renamed], ignore_index=True),
        curves=pd.concat([group.curves for group in renamed], ignore_index=True),
        groups=renamed,
        warnings=[*warnings, *_style_warnings(layout, [*results.groups, *renamed], list(results.runs))],
        layout=dataclasses.replace(
            layout, colours=colours, metrics=metrics or None, labels=labels, lower_is_better=lower
        ),
    )


def _selected(results: Results, layout: Layout) -> list[Group]:
    """The style's tasks and methods, in its order."""
    groups, task_order = results.groups, list(results.by_task())
    for kind, names, index_of in ("task", layout.tasks, _task_index), ("method", layout.methods, _method_index):
        for name in names or ():
            if all(index_of(group, [name]) is None for group in groups):
                present = ", ".join(dict.fromkeys(getattr(group, kind) for group in groups))
                raise UserError(f"the style's {kind} {name} is not in these runs, which have {present}")
        groups = [group for group in groups if not names or index_of(group, names) is not None]
    groups = sorted(groups, key=lambda group: _rank(group, layout))
    return sorted(groups, key=lambda group: (_task_index(group, layout.tasks or []) or 0, task_order.index(group.task)))


def _is_key(column: str, groups: list[Group]) -> bool:
    return column == "seed" or any(column in group.setting for group in groups)


def _column(metric: str, columns: list[str]) -> str | None:
    return next((name for name in (metric, f"train/{metric}", f"metrics/{metric}") if name in columns), None)


def _metric_named(name: str, columns: list[str]) -> str:
    if column := _column(name, columns):
        return column
    raise UserError(f"the style's metric {name} is not in the runs that it shows, which have {', '.join(columns)}")


def _index(wanted: Iterable[str], *own_names: str) -> int | None:
    """The position in `wanted` of the first of `own_names` that it holds, ignoring case."""
    folded = [name.casefold() for name in wanted]
    return next((folded.index(name.casefold()) for name in own_names if name.casefold() in folded), None)


def _method_index(group: Group, names: Iterable[str], *aliases: str) -> int | None:
    return _index(names, *_whole_names(group, names), *aliases, group.setting["algo.name"])


def _whole_names(group: Group, names: Iterable[str]) -> list[str]:
    """Its name in the report, and those of `names` that add true assignments, which the report may have left out."""
    own = set(_parts(group.method))
    true = own | {assignment(key, group.setting).casefold() for key in group.setting}
    return [group.method, *(name for name in names if own <= set(_parts(name)) <= true)]


def _parts(method: str) -> list[str]:
    """The algorithm with its preset, and each assignment."""
    return re.split(r" (?=[\w.]+=)", method.casefold())


def _task_index(group: Group, names: Iterable[str]) -> int | None:
    return _index(names, group.task, group.task.split(" env.")[0], group.setting["env.name"])


def _rank(group: Group, layout: Layout) -> int:
    label = _renamed(group, layout.labels).method
    index = _method_index(group, layout.order, label)
    return len(layout.order) if index is None else index


def _renamed(group: Group, labels: dict[str, str]) -> Group:
    """A label for the algorithm or the env replaces the first part of a name, and one for a key replaces that key."""
    texts = list(labels.values())

    def label(whole_names: list[str], first_part: str, *other_names: str) -> str:
        if (index := _index(labels, *whole_names)) is not None:
            return texts[index]
        whole = whole_names[0]
        index = _index(labels, first_part, *other_names)
        name = whole if index is None else texts[index] + whole.removeprefix(first_part)
        return re.sub(r"(?<= )[\w.]+(?==)", lambda key: labels.get(key[0], key[0]), name)

    names = {
        "task": label([group.task], group.task.split(" env.")[0], group.setting["env.name"]),
        "method": label(_whole_names(group, labels), group.setting["algo.name"].upper()),
    }
    return Group(
        names["task"], names["method"], group.setting, group.runs.assign(**names), group.curves.assign(**names)
    )


def _style_warnings(layout: Layout, groups: list[Group], columns: list[str]) -> list[tuple[str, str]]:
    """A name that matches nothing is no error, since one style may serve several reports."""

    def is_known(key: str, name: str) -> bool:
        if key in ("labels", "lower_is_better") and (_column(name, columns) or _is_key(name, groups)):
            return True
        is_task = key == "labels" and any(_task_index(group, [name]) is not None for group in groups)
        return is_task or any(_method_index(group, [name]) is not None for group in groups)

    found = [
        f"Its `{key}` has {name}, which names nothing in this report."
        for key in ("labels", "order", "colours", "lower_is_better")
        for name in getattr(layout, key)
        if not is_known(key, name)
    ]
    for label in layout.labels.values():
        if re.search(r"\$.+\$", label):
            found.append(f"The label {label} is printed as typed. For a symbol, write the character itself, such as λ.")
        if lacking := [each for each in label if not is_printable(each)]:
            found.append(f"LaTeX's default fonts lack {lacking[0]}, so the tables have its code in the label {label}.")
    return [("the style", text) for text in found]

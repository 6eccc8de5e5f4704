"""Results as a style file asks for them: selected, ordered and renamed."""

import dataclasses
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from apg_bench.errors import UserError
from apg_bench.report.layout import Layout
from apg_bench.report.loading import Group, Results


def arranged(results: Results, layout: Layout) -> Results:
    """The returned layout's `colours` are by the methods' new names, and its `metrics` are columns of the runs."""
    groups, columns = results.groups, list(results.runs.select_dtypes("number"))
    task_order = list(results.by_task())
    metrics = [_metric_named(name, columns) for name in layout.metrics or ()]
    for name in layout.tasks or ():
        if not any(_task_index(group, [name]) is not None for group in groups):
            raise UserError(f"the style's task {name} is not in these runs, which have {', '.join(task_order)}")
    groups = sorted(groups, key=lambda group: _rank(group, layout))
    if layout.tasks:
        groups = [group for group in groups if _task_index(group, layout.tasks) is not None]
    groups.sort(key=lambda group: (_task_index(group, layout.tasks or []) or 0, task_order.index(group.task)))

    renamed = [_renamed(group, layout.labels) for group in groups]
    for (task, method), count in Counter((group.task, group.method) for group in renamed).items():
        if count > 1:
            raise UserError(f"the style's labels name {count} different settings {method} on {task}")
    colours = {}
    for old, new in zip(groups, renamed, strict=True):
        if (index := _index(layout.colours, old.method, new.method, old.setting["algo.name"])) is not None:
            colours[new.method] = list(layout.colours.values())[index]
    labels = layout.labels | {
        column: layout.labels[name]
        for name, column in zip(layout.metrics or (), metrics, strict=True)
        if name in layout.labels
    }
    lower = [_metric_named(name, columns) for name in layout.lower_is_better]
    return dataclasses.replace(
        results,
        runs=pd.concat([group.runs for group in renamed], ignore_index=True),
        curves=pd.concat([group.curves for group in renamed], ignore_index=True),
        groups=renamed,
        warnings=[*results.warnings, *_unmatched(layout, [*results.groups, *renamed], columns)],
        layout=dataclasses.replace(
            layout, colours=colours, metrics=metrics or None, labels=labels, lower_is_better=lower
        ),
    )


def _metric_named(name: str, columns: list[str]) -> str:
    for column in name, f"train/{name}", f"metrics/{name}":
        if column in columns:
            return column
    raise UserError(f"the style's metric {name} is not in these runs, which have {', '.join(columns)}")


def _index(wanted: Iterable[str], *own_names: str) -> int | None:
    """Where the first of a group's names stands in `wanted`, whatever its case."""
    folded = [name.casefold() for name in wanted]
    return next((folded.index(name.casefold()) for name in own_names if name.casefold() in folded), None)


def _method_index(group: Group, names: Iterable[str]) -> int | None:
    return _index(names, group.method, group.setting["algo.name"])


def _task_index(group: Group, names: Iterable[str]) -> int | None:
    return _index(names, group.task, group.task.split(" env.")[0], group.setting["env.name"])


def _rank(group: Group, layout: Layout) -> int:
    label = _renamed(group, layout.labels).method
    index = _index(layout.order, group.method, label, group.setting["algo.name"])
    return len(layout.order) if index is None else index


def _renamed(group: Group, labels: dict[str, str]) -> Group:
    """A label for the algorithm or the env replaces the first part of a name, and the keys that follow stay."""
    texts = list(labels.values())

    def label(whole: str, first_part: str, *other_names: str) -> str:
        if (index := _index(labels, whole)) is not None:
            return texts[index]
        index = _index(labels, first_part, *other_names)
        return whole if index is None else texts[index] + whole.removeprefix(first_part)

    names = {
        "task": label(group.task, group.task.split(" env.")[0], group.setting["env.name"]),
        "method": label(group.method, group.setting["algo.name"].upper()),
    }
    return Group(
        names["task"], names["method"], group.setting, group.runs.assign(**names), group.curves.assign(**names)
    )


def _unmatched(layout: Layout, groups: list[Group], columns: list[str]) -> list[tuple[str, str]]:
    """Only warnings, since one style may serve several reports."""
    known = {*columns, *(layout.metrics or ())}
    return [
        ("the style", f"Its `{key}` has {name}, which names nothing in this report.")
        for key in ("labels", "order", "colours")
        for name in getattr(layout, key)
        if name not in known
        and all(_method_index(group, [name]) is None and _task_index(group, [name]) is None for group in groups)
    ]

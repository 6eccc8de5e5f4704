"""Learning curves and ablations. Lines are medians over seeds; bands and bars span the middle half of the seeds."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from apg_bench.config.comparison import spell
from apg_bench.report.loading import Group, Results
from apg_bench.report.style import line_styles
from apg_bench.report.suite import Suite
from apg_bench.report.summary import MEASURES, values_of
from apg_bench.report.tables import Ablation, ablations

AXIS_LABELS = {"env_steps": "Environment steps", "grad_steps": "Gradient steps", "seconds": "Training time (s)"}
MAX_CURVES = 12  # In one panel.
MAX_COLUMNS = 4  # Of panels in one figure.
MAX_ABLATION_LINES = 6
Styles = dict[str, dict[str, Any]]


def styles_of(results: Results) -> Styles:
    return line_styles((group.method, group.setting["algo.name"]) for group in results.groups)


def all_figures(results: Results) -> Iterator[tuple[str, str, Figure]]:
    """File name, caption and figure."""
    styles, tasks = styles_of(results), list(results.by_task().items())
    crowded = any(len(groups) > MAX_CURVES for _, groups in tasks)
    note = f" Only the {MAX_CURVES} methods with the best held return on a task are drawn." if crowded else ""
    if suite := Suite.of(results):
        for axis in "env_steps", "seconds":
            caption = f"All tasks against {AXIS_LABELS[axis].lower()}: the seeds' mean and range. "
            caption += "In the mean score, a run that has ended keeps its last value."
            yield f"suite_{axis}", caption, suite.figure(axis, AXIS_LABELS[axis], styles)
        if len(tasks) > 2 * MAX_COLUMNS and not suite.left_out:  # The suite's sheet already shows its tasks.
            tasks = [(task, groups) for task, groups in tasks if task not in suite.ranges]
    for page, first in enumerate(range(0, len(tasks), MAX_COLUMNS), 1):
        for axis, label in AXIS_LABELS.items():
            figure = curves_figure(dict(tasks[first : first + MAX_COLUMNS]), axis, styles)
            yield (f"curves_{axis}" + f"_{page}" * (page > 1), f"Evaluations against {label.lower()}.{note}", figure)

    by_key = defaultdict(list)
    for ablation in ablations(results):
        by_key[ablation.key].append(ablation)
    if lines := by_key["bootstrap.name"][:MAX_COLUMNS]:
        panels = {f"{line.groups[0].task} {_common_words(line)}": line.groups for line in lines}
        yield "ablation_bootstrap", "The bootstrap ablation.", curves_figure(panels, "env_steps", styles)
    for index, task in enumerate(dict.fromkeys(line.groups[0].task for line in by_key["seg"]), 1):
        lines = [line for line in by_key["seg"] if line.groups[0].task == task][:MAX_ABLATION_LINES]
        name = "ablation_segment" + f"_{index}" * (index > 1)
        yield name, f"The segment ablation on {task}.", segment_figure(lines, styles)


def curves_figure(
    panels: dict[str, list[Group]], axis: str, styles: Styles, measures: Sequence[str] = tuple(MEASURES)
) -> Figure:
    """A column a panel, a row a measure."""
    panels = {title: _best(groups) for title, groups in panels.items()}
    shown = [group for groups in panels.values() for group in groups]
    measures = [measure for measure in measures if any(group.runs[measure].notna().any() for group in shown)]
    labels = list(dict.fromkeys(group.method for group in shown))
    width = max(5.5, 3.1 * len(panels))
    wrapped = [textwrap.fill(label, int(width * 11)) for label in labels]
    columns = _legend_columns(labels, width)
    legend_lines = -(-sum(label.count("\n") + 1 for label in wrapped) // columns)
    figure = Figure((width, 2.1 * len(measures) + 0.6 + 0.22 * legend_lines), layout="constrained")
    grid = figure.subplots(len(measures), len(panels), sharex="col", squeeze=False)
    handles = {}
    for column, (title, groups) in zip(grid.T, panels.items(), strict=True):
        for axes, measure in zip(column, measures, strict=True):
            curves = [_seed_curves(group, axis, measure) for group in groups]
            for group, (x, y) in zip(groups, curves, strict=True):
                handles[group.method] = _draw_curve(axes, x, y, styles[group.method])
            axes.set_ylim((-3, 103) if measure == "success_rate" else _limits([y for _, y in curves]))
        column[0].set_title(textwrap.fill(title, 32), fontsize=11)
        column[-1].set_xlabel(AXIS_LABELS[axis])
        column[-1].xaxis.set_major_locator(MaxNLocator(4))
        if axis != "seconds":
            column[-1].xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes, measure in zip(grid[:, 0], measures, strict=True):
        axes.set_ylabel(MEASURES[measure])
    figure.legend([handles[label] for label in labels], wrapped, loc="outside lower center", ncols=columns)
    return figure


def segment_figure(lines: list[Ablation], styles: Styles) -> Figure:
    """Final results against segment length. A point has its method's colour; a marker tells the lines apart."""
    lengths = {group.setting["seg"] for line in lines for group in line.groups}
    ticks = sorted(lengths, key=lambda seg: np.inf if seg == "full" else seg)
    width = 9.3
    columns = _legend_columns([_common_words(line) for line in lines], width)
    figure = Figure((width, 3.2 + 0.22 * len(lines) / columns), layout="constrained")
    for axes, (measure, label) in zip(figure.subplots(1, len(MEASURES)), MEASURES.items(), strict=True):
        for index, (line, marker) in enumerate(zip(lines, "os^Dv*", strict=False)):
            shift = 0.07 * (index - (len(lines) - 1) / 2)
            places = [ticks.index(group.setting["seg"]) + shift for group in line.groups]
            values = [values_of(group, measure) for group in line.groups]
            medians = [np.median(seeds) for seeds in values]
            dashes = ["-", "--", ":"][index % 3]
            axes.plot(places, medians, dashes, color="#777777", marker=marker, linewidth=1, label=_common_words(line))
            for group, place, seeds in zip(line.groups, places, values, strict=True):
                low, median, high = np.percentile(seeds, [25, 50, 75])
                bar, colour = [[median - low], [high - median]], styles[group.method]["color"]
                axes.errorbar(place, median, bar, marker=marker, capsize=3, color=colour)
        axes.set_xticks(range(len(ticks)), map(spell, ticks))
        axes.set(xlabel="Segment length (steps)", ylabel=label)
    figure.suptitle(lines[0].groups[0].task, fontsize=11)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    return figure


def _legend_columns(labels: list[str], inches: float) -> int:
    return max(1, min(len(labels), int(inches / (0.6 + 0.085 * max(map(len, labels))))))


def _seed_curves(group: Group, axis: str, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions [point] and values [seed, point] of the evaluations that all of a group's seeds have."""
    seeds, steps = (group.curves[column].to_numpy() for column in ("seed", "env_steps"))
    distinct, counts = np.unique(steps, return_counts=True)
    shared, points = np.isin(steps, distinct[counts == len(group.runs)]), group.curves[[axis, measure]].to_numpy()
    stacked = np.stack([points[shared & (seeds == seed)] for seed in np.unique(seeds)])
    return stacked[..., 0].mean(0), stacked[..., 1] * (100 if measure == "success_rate" else 1)


def _draw_curve(axes: Any, x: np.ndarray, y: np.ndarray, style: dict[str, Any]) -> Any:
    low, median, high = np.percentile(y, [25, 50, 75], axis=0)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return axes.plot(x, median, linewidth=1.6, **style)[0]


def _limits(curves: list[np.ndarray]) -> tuple[float, float] | None:
    """Axis limits that show each method's middle seed, and as much of the bands as leaves those readable."""
    middles = np.concatenate([np.percentile(y, 50, axis=0, method="higher") for y in curves])
    bands = np.concatenate([np.percentile(y, [25, 75], axis=0).ravel() for y in curves])
    middles, bands = middles[np.isfinite(middles)], bands[np.isfinite(bands)]
    if not len(bands) or not (span := np.ptp(middles)):
        return None
    low, high = max(bands.min(), middles.min() - span / 2), min(bands.max(), middles.max() + span / 2)
    return min(low, middles.min()) - 0.04 * span, max(high, middles.max()) + 0.04 * span


def _best(groups: list[Group]) -> list[Group]:
    best = sorted(groups, key=lambda group: -group.runs["held_return"].mean())[:MAX_CURVES]
    return [group for group in groups if any(group is other for other in best)]


def _common_words(line: Ablation) -> str:
    """What the methods of an ablation share, with its bootstrap unless that is what varies."""
    first, *others = (group.method.split() for group in line.groups)
    words = [word for word in first if all(word in other for other in others)]
    if line.key == "seg" and not any(word.startswith("bootstrap=") for word in words):
        words.append(f"bootstrap={line.groups[0].setting['bootstrap.name']}")
    return " ".join(words)

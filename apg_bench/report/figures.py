"""Learning curves and ablations. Lines are medians over seeds; bands and bars span the interquartile range."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from apg_bench.config.comparison import spell
from apg_bench.report.loading import Group, Results
from apg_bench.report.style import DASHES, MARKERS, add_legend, grid_for, line_styles
from apg_bench.report.style_file import COLUMN_INCHES, Layout
from apg_bench.report.suite import Suite
from apg_bench.report.summary import MEASURES, values_of
from apg_bench.report.tables import Ablation, ablations

AXIS_LABELS = {"env_steps": "Environment steps", "grad_steps": "Gradient steps", "seconds": "Training time (s)"}
MAX_CURVES = 12  # In one panel.
MAX_COLUMNS = 4  # Of panels in one figure.
MAX_ABLATION_LINES = 6
MIN_PANEL_INCHES = 1.6
LOG_RATIO = 4  # If one method goes so many times as far along an axis as another, the axis is logarithmic.
REPEAT_TOLERANCE = 0.12  # A measure repeats another if 95% of its medians are within this share of its range.
_DEFAULT = Layout()
Styles = dict[str, dict[str, Any]]


def styles_of(results: Results) -> Styles:
    methods = ((group.method, group.setting["algo.name"]) for group in results.groups)
    return line_styles(methods, results.layout.colours)


def all_figures(results: Results) -> Iterator[tuple[str, str, Figure]]:
    """File name, caption and figure."""
    styles, tasks, layout = styles_of(results), list(results.by_task().items()), results.layout
    crowded = any(len(groups) > MAX_CURVES for _, groups in tasks)
    note = f" Only the {MAX_CURVES} methods with the best held return on a task are drawn." if crowded else ""
    if suite := Suite.of(results):
        for axis in "env_steps", "seconds":
            caption = f"All tasks against {AXIS_LABELS[axis].lower()}: the seeds' mean and range. "
            caption += "In the mean score, a run that has ended keeps its last value."
            yield f"suite_{axis}", caption, suite.figure(axis, AXIS_LABELS[axis], styles, layout.inches, layout.labels)
        if len(tasks) > 2 * MAX_COLUMNS and not suite.left_out:  # The suite's sheet already shows its tasks.
            tasks = [(task, groups) for task, groups in tasks if task not in suite.ranges]
    if layout.metrics:  # A task that has none of them gets no panel.
        tasks = [(task, groups) for task, groups in tasks if _measures_to_draw(groups, layout, ())] or tasks
    for page, first in enumerate(range(0, len(tasks), MAX_COLUMNS), 1):
        for axis, label in AXIS_LABELS.items():
            figure = curves_figure(dict(tasks[first : first + MAX_COLUMNS]), axis, styles, layout=layout)
            caption = f"Evaluations against {label.lower()}: the seeds' median and interquartile range.{note}"
            yield f"curves_{axis}_{page}" if page > 1 else f"curves_{axis}", caption, figure

    by_key = defaultdict(list)
    for ablation in ablations(results):
        by_key[ablation.key].append(ablation)
    if lines := by_key["bootstrap.name"][:MAX_COLUMNS]:
        panels = {f"{line.groups[0].task} {_shared_name(line)}": line.groups for line in lines}
        yield "ablation_bootstrap", "The bootstrap ablation.", curves_figure(panels, "env_steps", styles, layout=layout)
    for index, task in enumerate(dict.fromkeys(line.groups[0].task for line in by_key["seg"]), 1):
        lines = [line for line in by_key["seg"] if line.groups[0].task == task][:MAX_ABLATION_LINES]
        name = f"ablation_segment_{index}" if index > 1 else "ablation_segment"
        yield name, f"The segment ablation on {task}.", segment_figure(lines, styles, layout)


def curves_figure(
    panels: dict[str, list[Group]],
    axis: str,
    styles: Styles,
    measures: Sequence[str] = tuple(MEASURES),
    layout: Layout = _DEFAULT,
) -> Figure:
    """A panel for each title and measure that has something to show.

    Each title gets a column of panels, if they all have the same measures or would otherwise wrap.
    """
    panels = {title: _best(groups) for title, groups in panels.items()}
    shown = {title: _measures_to_draw(groups, layout, measures) or ["return"] for title, groups in panels.items()}
    cells = [(title, measure) for title in panels for measure in shown[title]]
    width = layout.inches or COLUMN_INCHES["two_column" if len(cells) > 1 else "one_column"]
    most_columns = min(MAX_COLUMNS, int(width / MIN_PANEL_INCHES))
    rows, columns = grid_for(len(cells), most_columns)
    places = [divmod(index, columns) for index in range(len(cells))]
    are_alike = len(set(map(tuple, shown.values()))) == 1
    if in_columns := 1 < len(panels) <= most_columns and (are_alike or rows > 1):
        rows, columns = max(map(len, shown.values())), len(panels)
        places = [(shown[title].index(measure), list(panels).index(title)) for title, measure in cells]
    figure = Figure((width, rows * min(0.75 * width / columns + 0.2, 2.2)), layout="constrained")
    handles: dict[str, Any] = {}
    for (row, column), (title, measure) in sorted(zip(places, cells, strict=True)):
        axes = figure.add_subplot(rows, columns, row * columns + column + 1)
        handles |= _draw_panel(axes, panels[title], axis, measure, styles)
        if not in_columns or row == 0:
            axes.set_title(textwrap.fill(title, int(13 * width / columns)))
        if not (in_columns and are_alike) or column == 0:
            axes.set_ylabel(layout.title(measure))
        if (row + 1, column) not in places:
            axes.set_xlabel(AXIS_LABELS[axis])
    add_legend(figure, list(handles.values()), list(handles))
    return figure


def segment_figure(lines: list[Ablation], styles: Styles, layout: Layout = _DEFAULT) -> Figure:
    """Final results against segment length. A point has its method's colour; a marker tells the lines apart."""
    groups = [group for line in lines for group in line.groups]
    ticks = sorted({group.setting["seg"] for group in groups}, key=lambda seg: np.inf if seg == "full" else seg)
    measures = _measures_to_draw(groups, layout, list(MEASURES)) or ["return"]
    width = layout.inches or COLUMN_INCHES["two_column" if len(measures) > 1 else "one_column"]
    rows, columns = grid_for(len(measures), int(width / MIN_PANEL_INCHES))
    figure = Figure((width, rows * min(0.75 * width / columns + 0.2, 2.2) + 0.2), layout="constrained")
    for panel, measure in enumerate(measures, 1):
        axes = figure.add_subplot(rows, columns, panel)
        for index, (line, marker) in enumerate(zip(lines, MARKERS, strict=False)):
            shift = 0.07 * (index - (len(lines) - 1) / 2)
            places = [ticks.index(group.setting["seg"]) + shift for group in line.groups]
            values = [values_of(group, measure) for group in line.groups]
            medians, dashes = [np.median(seeds) for seeds in values], DASHES[index % len(DASHES)]
            axes.plot(places, medians, linestyle=dashes, color="#777777", marker=marker, linewidth=0.8)
            for group, place, seeds in zip(line.groups, places, values, strict=True):
                low, median, high = np.percentile(seeds, [25, 50, 75])
                bar, colour = [[median - low], [high - median]], styles[group.method]["color"]
                axes.errorbar(place, median, bar, marker=marker, capsize=2, color=colour)
        axes.set_xticks(range(len(ticks)), map(spell, ticks))
        axes.set(xlabel="Segment length (steps)", ylabel=layout.title(measure))
    figure.suptitle(textwrap.fill(groups[0].task, int(13 * width)), fontsize=8.5)
    greys = [line for line in axes.get_lines() if line.get_color() == "#777777"]
    add_legend(figure, greys, [_shared_name(line) for line in lines[: len(greys)]])
    return figure


def _measures_to_draw(groups: list[Group], layout: Layout, defaults: Sequence[str]) -> list[str]:
    """The layout's metrics that these runs have, or else the defaults that vary and repeat no earlier one."""
    curves = pd.concat([group.curves for group in groups])
    if layout.metrics:
        return [name for name in layout.metrics if name in curves and curves[name].notna().any()]
    medians = curves.groupby(["method", "env_steps"])[list(defaults)].median()
    kept: list[str] = []
    for name in defaults:
        gaps = [(medians[name] - medians[earlier]).abs().quantile(0.95) for earlier in kept]
        is_repeat = any(gap < REPEAT_TOLERANCE * (medians[name].max() - medians[name].min()) for gap in gaps)
        if curves[name].max() > curves[name].min() and not is_repeat:
            kept.append(name)
    return kept


def _draw_panel(axes: Any, groups: list[Group], axis: str, measure: str, styles: Styles) -> dict[str, Any]:
    """Returns each drawn method's line."""
    curves = {group.method: _seed_curves(group, axis, measure) for group in groups}
    ends = [x[-1] for x, _ in curves.values()]  # Of all methods, so that a task's panels have the same kind of axis.
    curves = {method: (x, y) for method, (x, y) in curves.items() if np.isfinite(y).any()}
    if not curves:
        return {}
    if min(ends) > 0 and max(ends) > LOG_RATIO * min(ends):  # The shortest would be squeezed against the edge.
        curves = {method: (x[x > 0], y[:, x > 0]) for method, (x, y) in curves.items()}
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=LogLocator(numticks=5), minor_formatter=NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter("{x:g}" if axis == "seconds" else EngFormatter(sep=""))
    lines = {method: _draw_curve(axes, x, y, styles[method]) for method, (x, y) in curves.items()}
    axes.set_ylim((-3, 103) if measure == "success_rate" else _limits([y for _, y in curves.values()]))
    return lines


def _seed_curves(group: Group, axis: str, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions [point] and values [seed, point] of the evaluations that all of a group's seeds have."""
    seeds, steps = (group.curves[column].to_numpy() for column in ("seed", "env_steps"))
    distinct, counts = np.unique(steps, return_counts=True)
    shared, points = np.isin(steps, distinct[counts == len(group.runs)]), group.curves[[axis, measure]].to_numpy()
    stacked = np.stack([points[shared & (seeds == seed)] for seed in np.unique(seeds)])
    # The evaluation before training is a few microseconds in, which would stretch a logarithmic axis.
    positions = np.where(distinct[counts == len(group.runs)] > 0, stacked[..., 0].mean(0), 0)
    return positions, stacked[..., 1] * (100 if measure == "success_rate" else 1)


def _draw_curve(axes: Any, x: np.ndarray, y: np.ndarray, style: dict[str, Any]) -> Any:
    low, median, high = np.percentile(y, [25, 50, 75], axis=0)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return axes.plot(x, median, **style)[0]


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


def _shared_name(line: Ablation) -> str:
    """What the methods of an ablation share, with its bootstrap unless that is what varies."""
    first, *others = (group.method.split() for group in line.groups)
    words = [word for word in first if all(word in other for other in others)]
    if line.key == "seg" and not any(word.startswith("bootstrap=") for word in words):
        words.append(f"bootstrap={line.groups[0].setting['bootstrap.name']}")
    return " ".join(words)

"""Methods over many tasks: normalised scores, their means with intervals, and a grid of curves.

Source: Agarwal et al., "Deep RL at the Edge of the Statistical Precipice" (2021).
"""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from apg_bench.report.loading import Group, Results
from apg_bench.report.statistics import RESAMPLES, interquartile_mean
from apg_bench.report.style import add_legend, grid_for
from apg_bench.report.style_file import COLUMN_INCHES, MEASURES
from apg_bench.report.summary import Table

MIN_TASKS = 3  # With fewer, a report has no summary across tasks.
COLUMNS = 5  # Of the grid of curves.
MIN_SPARE_RUNS = 10  # The degrees of freedom that an interval needs: the number of runs less the number of tasks.
_REFERENCES = "dm_control/return", "gym/return"
_MEASURE = "held_return"


@dataclass
class Suite:
    """The methods that have run the most tasks, on the tasks that they share."""

    groups: dict[str, dict[str, Group]]  # By method, and then by task.
    ranges: dict[str, tuple[float, float]]  # Each task's returns that score 0 and 1.
    left_out: list[str]  # The other methods.

    @classmethod
    def of(cls, results: Results) -> "Suite | None":
        groups: dict[str, dict[str, Group]] = {}
        for group in results.groups:
            groups.setdefault(group.method, {})[group.task] = group
        tasks = list(groups[max(groups, key=lambda method: len(groups[method]))])
        whole = {method: own for method, own in groups.items() if own.keys() >= set(tasks)}
        ranges = {task: _range([own[task] for own in whole.values()]) for task in tasks}
        ranges = {task: ends for task, ends in ranges.items() if ends[1] > ends[0]}
        left_out = [method for method in groups if method not in whole]
        return cls(whole, ranges, left_out) if len(ranges) >= MIN_TASKS else None

    def score(self, task: str, returns: Any) -> np.ndarray:
        low, high = self.ranges[task]
        return (np.asarray(returns) - low) / (high - low)

    def table(self) -> Table:
        rows = []
        for method, groups in self.groups.items():
            scores = [self.score(task, final_returns(groups[task])) for task in self.ranges]
            seconds = np.mean([groups[task].runs["train_seconds"].mean() for task in self.ranges])
            estimates = (_estimate(scores, statistic) for statistic in (_mean_of_tasks, _pooled_interquartile_mean))
            rows.append([method, str(len(scores)), str(sum(map(len, scores))), *estimates, f"{seconds:.1f}"])
        note = (
            "A DeepMind Control task's score is its return divided by 1,000. Other tasks are scaled so that an "
            "untrained policy has 0 and the best method here has 1. Returns are from dm_control or Gymnasium where a "
            "run has them, and are otherwise held returns, over the full horizon. "
        )
        if any("[" in row[3] for row in rows):
            note += "The 95% intervals resample each task's seeds."
        else:
            note += "Intervals need two seeds a task, and ten more runs than tasks."
        if self.left_out:
            note += f" Methods that lack some of the tasks are left out: {', '.join(self.left_out)}."
        headers = ["Method", "Tasks", "Runs", "Mean", "Interquartile mean", "Seconds a run"]
        return Table("Across tasks", note, headers, rows)

    def figure(
        self,
        axis: str,
        label: str,
        styles: dict[str, dict[str, Any]],
        inches: float | None = None,
        titles: dict[str, str] | None = None,
    ) -> Figure:
        """The mean score, and then each task's held return. A line is the seeds' mean, and its band their range."""
        width = inches or COLUMN_INCHES["two_column"]
        rows, columns = grid_for(len(self.ranges) + 1, min(COLUMNS, round(width / 1.4)))
        figure = Figure((width, 0.85 * rows * width / columns + 0.6), layout="constrained")
        overall, *panels = figure.subplots(rows, columns, squeeze=False).ravel()
        methods = self.groups.items()
        curves = {method: {task: _curves(own[task], axis) for task in self.ranges} for method, own in methods}
        places = np.linspace(0, max(x[-1] for own in curves.values() for x, _ in own.values()), 200)
        for method, own in curves.items():
            scores = [self.score(task, np.interp(places, x, y.mean(0))) for task, (x, y) in own.items()]
            overall.plot(places, np.mean(scores, 0), label=method, **styles[method])
            for axes, (x, y) in zip(panels, own.values(), strict=False):
                axes.fill_between(x, y.min(0), y.max(0), color=styles[method]["color"], alpha=0.15, linewidth=0)
                axes.plot(x, y.mean(0), **styles[method])
        for axes, title in zip([overall, *panels], ["Mean score", *self.ranges], strict=False):
            axes.set_title(
                textwrap.fill(title, int(15 * width / columns)), fontweight="bold" if axes is overall else "normal"
            )
            axes.set_ylim((-30, 1030) if self.ranges.get(title) == (0, 1000) else None)
            formatter = EngFormatter(sep="") if axis != "seconds" else "{x:g}"
            axes.xaxis.set(major_locator=MaxNLocator(3), major_formatter=formatter)
            axes.yaxis.set_major_locator(MaxNLocator(4))
        for axes in panels[len(self.ranges) :]:
            axes.remove()
        figure.supxlabel(label, fontsize="medium")
        drawn = [by_task[task].curves for by_task in self.groups.values() for task in self.ranges]
        measure = "return" if all(each["return"].equals(each[_MEASURE]) for each in drawn) else _MEASURE
        figure.supylabel((MEASURES | (titles or {}))[measure], fontsize="medium")
        handles, labels = overall.get_legend_handles_labels()
        add_legend(figure, handles, labels, is_above=True)
        return figure


def final_returns(group: Group) -> np.ndarray:
    measure = next((name for name in _REFERENCES if name in group.runs and group.runs[name].notna().all()), _MEASURE)
    return group.runs[measure].to_numpy()


def _range(groups: list[Group]) -> tuple[float, float]:
    if groups[0].setting["env.name"] == "dmc":
        return 0, 1000
    untrained = np.concatenate([group.curves.loc[group.curves["env_steps"] == 0, _MEASURE] for group in groups])
    return untrained.mean() if len(untrained) else np.nan, max(final_returns(group).mean() for group in groups)


def _curves(group: Group, axis: str) -> tuple[np.ndarray, np.ndarray]:
    """The first seed's positions [point], and every seed's returns there [seed, point]."""
    seeds = [own for _, own in group.curves.groupby("seed")]
    places = seeds[0][axis].to_numpy()
    return places, np.array([np.interp(places, own[axis], own[_MEASURE]) for own in seeds])


def _mean_of_tasks(scores: list[np.ndarray]) -> np.ndarray:
    return np.mean([own.mean(-1) for own in scores], 0)


def _pooled_interquartile_mean(scores: list[np.ndarray]) -> np.ndarray:
    """Every task weighs the same, however many seeds it has."""
    common = np.lcm.reduce([own.shape[-1] for own in scores])
    return interquartile_mean(np.concatenate([own.repeat(common // own.shape[-1], -1) for own in scores], -1))


def _estimate(scores: list[np.ndarray], statistic: Callable[[list[np.ndarray]], np.ndarray]) -> str:
    """With its stratified bootstrap interval. Drawing all n of a task's seeds would understate their variance."""
    if min(map(len, scores)) < 2 or sum(len(own) - 1 for own in scores) < MIN_SPARE_RUNS:
        return f"{statistic(scores):.3f}"
    random = np.random.default_rng(0)
    resampled = [random.choice(own, (RESAMPLES, len(own) - 1)) for own in scores]
    low, high = np.percentile(statistic(resampled), [2.5, 97.5])
    return f"{statistic(scores):.3f} [{low:.3f}, {high:.3f}]"

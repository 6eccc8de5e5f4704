"""Every table of a report, as text that is not yet escaped for any format."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apg_bench.config.comparison import spell
from apg_bench.config.paper_settings import untuned_warning
from apg_bench.report import statistics
from apg_bench.report.labels import is_users, own_keys, value_rank, varying_keys
from apg_bench.report.loading import Group, Results
from apg_bench.report.statistics import Cost
from apg_bench.report.suite import Suite
from apg_bench.report.summary import (
    Table,
    mean_and_std,
    measures_of,
    number,
    summary_table,
    values_of,
    warnings_table,
)
from apg_bench.runs.directory import AXES

Threshold = tuple[str, float]
PAPER_THRESHOLDS: dict[str, Threshold] = {
    "point_mass_simple": ("success_rate", 1.0),
    "point_mass_navigate": ("return", -10.0),
    "push_t": ("return", -1.0),
    "franka_reach": ("return", 0.5),
}
MAX_METHODS_PAIRED = 6


def all_tables(results: Results, success: float, threshold: float | None) -> list[Table]:
    def return_threshold(group: Group) -> Threshold | None:
        return PAPER_THRESHOLDS.get(group.setting["env.name"]) if threshold is None else ("return", threshold)

    def success_threshold(group: Group) -> Threshold | None:
        return None if group.runs["success_rate"].isna().any() else ("success_rate", success)

    thresholds_name = "the paper's thresholds" if threshold is None else f"a return of {threshold:g}"
    left_out = [list(row) for row in results.left_out]
    tables = [
        summary_table(results),
        warnings_table(results),
        *([suite.table()] if (suite := Suite.of(results)) else []),
        metrics_table(results),
        training_table(results),
        iqm_table(results),
        efficiency_table(results, f"Cost of reaching {thresholds_name}", return_threshold),
        efficiency_table(results, f"Cost of reaching {100 * success:g}% success", success_threshold),
        improvement_table(results),
        ablation_table(results),
        differences_table(results),
        Table("Left out", "These runs are in no table or figure.", ["Directory", "Reason"], left_out),
    ]
    return [table for table in tables if table.rows]


def metrics_table(results: Results) -> Table:
    in_mujoco = "mujoco/return", "mujoco/success_rate", "mujoco/failure_rate"
    shown = "failure_rate", "metrics/", "rewards/", "gym/", "dm_control/", *in_mujoco
    names = [name for name in results.runs if name.startswith(shown)]
    rows = [
        [group.task, group.method, name, mean_and_std(group, name)]
        for group in itertools.chain(*results.by_task().values())
        for name in names
        if group.runs[name].notna().all()
        and (not name.endswith(("failure_rate", "blow_ups")) or group.runs[name].any())
    ]
    note = "What the tasks report, in the final evaluation. Mean ± standard deviation over seeds."
    return Table("Task metrics", note, ["Task", "Method", "Metric", "Value"], rows)


def training_table(results: Results) -> Table:
    rows = [
        [group.task, group.method, name, mean_and_std(group, name)]
        for group in itertools.chain(*results.by_task().values())
        if any(is_users(node, group.setting) for node in ("algo", "bootstrap", "segment"))
        for name in group.runs
        if name.startswith("train/") and group.runs[name].notna().all()
    ]
    note = "What your own methods logged, as its mean between the last two evaluations. Mean ± standard deviation."
    return Table("Training metrics", note, ["Task", "Method", "Metric", "Value"], rows)


def iqm_table(results: Results) -> Table:
    rows, measures = [], measures_of(results)
    for group in itertools.chain(*results.by_task().values()):
        values, seeds = _measured(group, measures), len(group.runs)
        known = np.nan_to_num(values)
        intervals = statistics.bootstrap_interval(known) if seeds >= statistics.MIN_SEEDS_FOR_INTERVAL else ()
        cells = []
        for index, (measure, mean) in enumerate(zip(measures, statistics.interquartile_mean(known), strict=True)):
            ends = ", ".join(number(end[index], measure) for end in intervals)
            cells.append("n/a" if np.isnan(values[index]).any() else number(mean, measure) + (ends and f" [{ends}]"))
        rows.append([group.task, group.method, str(seeds), *cells])
    if any(len(group.runs) >= statistics.MIN_SEEDS_FOR_INTERVAL for group in results.groups):
        note = "with its 95% bootstrap interval, given five seeds. Below ten seeds the intervals are too narrow."
    else:
        note = "without intervals, which need five seeds. With fewer than four seeds it is the plain mean."
    headers = ["Task", "Method", "Seeds", *(results.layout.title(measure) for measure in measures)]
    return Table("Interquartile means", f"Interquartile mean over seeds, {note}", headers, rows)


def costs(group: Group, threshold: Threshold, must_last: bool = False) -> dict[str, Cost]:
    """By axis: the cost up to each seed's first evaluation at or above the threshold.

    With `must_last`, a seed has reached the threshold if its final score has, and only then.
    """
    measure, level = threshold
    ends, reached, at_once, fell_back = [], 0, 0, 0
    for seed, final in zip(group.runs["seed"], group.runs[measure], strict=True):
        curve = group.curves[group.curves["seed"] == seed]
        above = curve[measure].to_numpy() >= level
        has_reached = final >= level if must_last else above.any()
        ends.append(curve[AXES].to_numpy()[above.argmax() if has_reached and above.any() else -1])
        reached, fell_back = reached + int(has_reached), fell_back + int(above.any() and not has_reached)
        # The first evaluation is before training, so the second is the first look at what was learned.
        at_once += int(has_reached and above[1:2].any() and not above[0])
    means = zip(AXES, np.mean(ends, 0), strict=True)
    return {axis: Cost(mean, reached, len(ends), at_once, fell_back) for axis, mean in means}


def describe_cost(cost: Cost, axis: str) -> str:
    amount = f"{cost.mean:,.2f}" if axis == "seconds" else f"{cost.mean:,.0f}"
    if not cost.reached:
        return f"not reached in {amount}"
    bounds = {(True, False): "> ", (False, True): "< ", (True, True): "roughly "}
    return bounds.get((cost.is_lower_bound, cost.is_upper_bound), "") + amount


def efficiency_table(results: Results, title: str, threshold_of: Callable[[Group], Threshold | None]) -> Table:
    rows = []
    for task, groups in results.by_task().items():
        if (threshold := threshold_of(groups[0])) is None:
            continue
        spent = {group.method: costs(group, threshold, must_last=True) for group in groups}
        target = f"{threshold[1]:.0%} success" if threshold[0] == "success_rate" else f"return {threshold[1]:g}"
        for group in groups:
            own, baseline = spent[group.method], baseline_of(group, groups)
            speed_ups = [statistics.speed_up(spent[baseline.method][axis], own[axis]) for axis in AXES]
            ratios = "unknown" if set(speed_ups) == {"unknown"} else " / ".join(speed_ups)
            over = f"{_name_with_caveat(baseline)} ({len(baseline.runs)} seeds)"
            comparison = ["", ""] if baseline is group else [ratios, over]
            reached = f"{own['seconds'].reached} of {len(group.runs)}"
            reached += f" ({fell_back} fell back)" if (fell_back := own["seconds"].fell_back) else ""
            rows.append([task, target, group.method, reached, *(describe_cost(own[a], a) for a in AXES), *comparison])
    note = (
        "Mean over seeds, up to the first evaluation at the threshold. A seed whose final score is below it has not "
        "reached it, and counts with its whole budget, even if it passed the threshold earlier and fell back. One that "
        "is there at its first evaluation may have been there long before. Either makes the figure a bound. Speed-ups "
        "are in env steps / grad steps / seconds."
    )
    headers = ["Task", "Threshold", "Method", "Seeds reached", "Env steps", "Grad steps", "Seconds", "Speed-up", "Over"]
    return Table(title, note, headers, rows)


def baseline_of(group: Group, groups: list[Group]) -> Group:
    """PPO, or else the task's first method. One that is not untuned comes first, and then one with the same preset."""
    ppo = [other for other in groups if other.setting["algo.name"] == "ppo"]
    preset = group.setting["preset"]
    return min(
        ppo or groups[:1], key=lambda each: (bool(untuned_warning(each.setting)), each.setting["preset"] != preset)
    )


def improvement_table(results: Results) -> Table:
    rows, measures = [], measures_of(results)
    signs = np.array([results.layout.sign(measure) for measure in measures])[:, None]
    for task, groups in results.by_task().items():
        pairs = list(itertools.combinations(groups, 2))
        if len(groups) > MAX_METHODS_PAIRED:
            pairs = [(group, other) for group in groups if (other := baseline_of(group, groups)) is not group]
        for first, second in pairs:
            if min(len(first.runs), len(second.runs)) < statistics.MIN_SEEDS:
                continue
            chances = statistics.probability_of_improvement(
                *(signs * _measured(each, measures) for each in (first, second))
            )
            cells = ["n/a" if np.isnan(chance) else f"{chance:.2f}" for chance in chances]
            rows.append(
                [
                    task,
                    _name_with_caveat(first),
                    _name_with_caveat(second),
                    f"{len(first.runs)} and {len(second.runs)}",
                    *cells,
                ]
            )
    note = (
        "The chance that a run of A beats a run of B (Mann-Whitney U; a tie counts as half), for methods with at least "
        f"three seeds. With more than {MAX_METHODS_PAIRED} methods on a task, each is compared with its baseline only."
    )
    titles = [results.layout.title(measure).removesuffix(" (%)") for measure in measures]
    headers = ["Task", "A", "B", "Seeds", *titles]
    return Table("Probability of improvement", note, headers, rows)


@dataclass
class Ablation:
    """Settings of one algorithm on one task that differ in one key alone."""

    key: str
    groups: list[Group]


def ablations(results: Results) -> list[Ablation]:
    families = defaultdict(list)
    for group in results.groups:
        families[group.family].append(group)
    found = []
    for members in families.values():
        keys = varying_keys(group.setting for group in members)
        for key in keys:
            # Two bootstraps that differ in `bootstrap.name` may also differ in their own keys.
            own = key.removesuffix("name") if key.endswith(".name") else None
            others = [other for other in keys if other != key and not (own and other.startswith(own))]
            lines = defaultdict(list)
            for group in members:
                lines[json.dumps([group.setting.get(other) for other in others])].append(group)
            found += [
                Ablation(key, sorted(line, key=lambda group: value_rank(group.setting.get(key))))
                for line in lines.values()
                if len({spell(group.setting.get(key)) for group in line}) > 1
            ]
    return found


def ablation_table(results: Results) -> Table:
    rows, measures = [], measures_of(results)
    for ablation in ablations(results):
        for group in ablation.groups:
            names = group.task, ablation.key.removesuffix(".name"), spell(group.setting.get(ablation.key)), group.method
            rows.append([*names, str(len(group.runs)), *(mean_and_std(group, measure) for measure in measures)])
    headers = ["Task", "Key", "Value", "Method", "Seeds", *(results.layout.title(measure) for measure in measures)]
    return Table("Ablations", "Neighbouring rows differ in one key alone. Mean ± standard deviation.", headers, rows)


def differences_table(results: Results) -> Table:
    rows = []
    for task, groups in results.by_task().items():
        keys = varying_keys(group.setting for group in groups)
        for group in groups:
            shown = dict.fromkeys([*keys, *own_keys(group.setting)])
            values = [f"{key}={spell(group.setting[key])}" for key in shown if key in group.setting]
            if len(commits := group.runs["commit"].fillna("none").unique()) > 1:
                values.append(f"(seeds from several commits: {', '.join(commit[:10] for commit in commits)})")
            rows += [[task, group.method, ", ".join(values)]] if values else []
    note = (
        "Every key that differs among the methods on a task, and the keys of your own classes. "
        "Runs are pooled only if they differ in the seed alone."
    )
    return Table("Config differences", note, ["Task", "Method", "Settings"], rows)


def _measured(group: Group, measures: list[str]) -> np.ndarray:
    """[measure, seed]"""
    return np.stack([values_of(group, measure) for measure in measures])


def _name_with_caveat(group: Group) -> str:
    return group.method + (" (untuned: the paper's settings)" if untuned_warning(group.setting) else "")

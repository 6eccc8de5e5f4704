"""The table of final results. A finished sweep prints it, so it loads neither SciPy nor Matplotlib."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tabulate import tabulate

from apg_bench.report.loading import Group, Results, load
from apg_bench.report.style_file import MEASURES as MEASURES

BUDGET_SLACK = 1.25  # Budgets are rounded to whole iterations, so equal ones differ a little.


@dataclass
class Table:
    title: str
    note: str
    headers: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        return tabulate(self.rows, self.headers, disable_numparse=True)


def values_of(group: Group, measure: str) -> np.ndarray:
    """The seeds' final values, with success in per cent."""
    return group.runs[measure].to_numpy() * (100 if measure == "success_rate" else 1)


def measures_of(results: Results) -> list[str]:
    """The columns of the tables of scores."""
    return results.layout.metrics or list(MEASURES)


def number(value: float, measure: str) -> str:
    return format(value, {"success_rate": ".1f", "return": ".2f", "held_return": ".2f"}.get(measure, ".4g"))


def mean_and_std(group: Group, measure: str) -> str:
    values = values_of(group, measure)
    if np.isnan(values).any():
        return "n/a"
    return number(values.mean(), measure) + (f" ± {number(values.std(ddof=1), measure)}" if len(values) > 1 else "")


def summary_table(results: Results) -> Table:
    rows, measures = [], measures_of(results)
    for group in itertools.chain(*results.by_task().values()):
        scores = [mean_and_std(group, measure) for measure in measures]
        steps = [f"{group.runs[count].mean():,.0f}" for count in ("env_steps", "grad_steps")]
        seconds = f"{group.runs['train_seconds'].mean():.1f}"
        rows.append([group.task, group.method, str(len(group.runs)), *scores, *steps, seconds])
    titles = [results.layout.title(measure) for measure in measures]
    headers = ["Task", "Method", "Seeds", *titles, "Env steps", "Grad steps", "Seconds"]
    return Table("Final results", "Mean ± sample standard deviation over seeds.", headers, rows)


def unequal_budgets(results: Results) -> list[tuple[str, str]]:
    """Task and sentence, where there is no budget that every algorithm and preset on the task was run with."""
    found = []
    for task, groups in results.by_task().items():
        steps = {group.method: group.runs["env_steps"].mean() for group in groups}
        families = (
            {group.family for group in groups if budget <= steps[group.method] <= BUDGET_SLACK * budget}
            for budget in steps.values()
        )
        if {group.family for group in groups} not in families:
            ranked = sorted(steps, key=steps.__getitem__)
            least, most = (f"{steps[method]:,.0f} for {method}" for method in (ranked[0], ranked[-1]))
            found.append((task, f"The methods had unequal numbers of env steps, from {least} to {most}."))
    return found


def warnings_table(results: Results) -> Table:
    places = defaultdict(list)
    for place, sentence in [*results.warnings, *unequal_budgets(results)]:
        places[sentence].append(Path(place).name)
    rows = [
        [text, ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")]
        for text, names in places.items()
    ]
    return Table("Warnings", "Read these before you use the figures.", ["Warning", "Where"], rows)


def summary_of(directories: Sequence[Path]) -> str:
    results = load(directories, curves=False)
    warnings = [f"Warning: {sentence} ({places})" for sentence, places in warnings_table(results).rows]
    return "\n".join([summary_table(results).text(), *warnings])

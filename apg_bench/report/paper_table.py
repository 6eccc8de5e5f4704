"""The table for a paper: tasks by methods, as a plain `tabular` that needs no package."""

import math

import numpy as np

from apg_bench.config.paper_settings import untuned_warning
from apg_bench.report.formats import latex_text
from apg_bench.report.loading import Group, Results
from apg_bench.report.summary import title_of, values_of

HEADING_CHARACTERS = 14  # A longer heading wraps, so that the table fits a column.


def summary_tabular(results: Results, metric: str) -> str:
    methods = list(dict.fromkeys(group.method for group in results.groups))
    rows = []
    for task, groups in results.by_task().items():
        if cells := _cells(groups, metric, results.layout.sign(metric)):
            rows.append([_heading(task, r"\raggedright"), *(cells.get(method, "--") for method in methods)])
    head = ["Task", *(_heading(method, r"\centering") for method in methods)]
    first, *body = (" & ".join(row) + r" \\" for row in (head, *rows))
    remarks = [f"{title_of(metric, results)}: the seeds' mean and standard deviation. The best mean is in bold."]
    remarks += filter(None, dict.fromkeys(untuned_warning(group.setting) for group in results.groups))
    comments = [f"% {latex_text(remark)}" for remark in remarks]
    table = [rf"\begin{{tabular}}{{l{'c' * len(methods)}}}", r"\hline", first, r"\hline", *body, r"\hline"]
    return "\n".join([*comments, *table, r"\end{tabular}", ""])


def _cells(groups: list[Group], metric: str, sign: int) -> dict[str, str]:
    """By method. Means that print alike are all in bold."""
    seeds = {group.method: own for group in groups if np.isfinite(own := values_of(group, metric)).all()}
    if not seeds:
        return {}
    means = {method: own.mean() for method, own in seeds.items()}
    best = max(means.values(), key=lambda mean: sign * mean)
    gaps = [abs(mean - best) for mean in means.values() if mean != best]
    # Three digits of the best, and up to two more where the runner-up needs them.
    decimals = _decimals(best, 3) if best else 2
    decimals = max(0, min(max(decimals, _decimals(min(gaps), 1) if gaps else 0), decimals + 2))
    cells = {}
    for method, own in seeds.items():
        mean = f"{means[method]:.{decimals}f}"
        text = latex_text(mean + (f" ± {own.std(ddof=1):.{decimals}f}" if len(own) > 1 else ""))
        cells[method] = rf"\textbf{{{text}}}" if mean == f"{best:.{decimals}f}" else text
    return cells


def _decimals(value: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(abs(value)))


def _heading(text: str, alignment: str) -> str:
    if len(text) <= HEADING_CHARACTERS or " " not in text:
        return latex_text(text)
    ems = 0.55 * max(HEADING_CHARACTERS, *map(len, text.split()))
    return rf"\parbox[t]{{{ems:.1f}em}}{{{alignment} {latex_text(text)}\strut}}"

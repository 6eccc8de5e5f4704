"""`tables/summary.tex`: a plain `tabular` for a paper, which needs no package."""

import math
import re
import textwrap

import numpy as np

from apg_bench.config.paper_settings import untuned_warning
from apg_bench.report.formats import latex_text
from apg_bench.report.loading import Group, Results
from apg_bench.report.style_file import COLUMN_INCHES
from apg_bench.report.summary import unequal_budgets, values_of

HEADING_CHARACTERS = 14  # A longer heading wraps.
POINTS_PER_INCH = 72.27
# From the largest: the commands, an em's width, and the space between two columns, in a 10-point paper.
SIZES = (
    ("", 10, 12),
    (r"\small\setlength{\tabcolsep}{4pt}", 9.25, 8),
    (r"\footnotesize\setlength{\tabcolsep}{3pt}", 8.5, 6),
    (r"\scriptsize\setlength{\tabcolsep}{2pt}", 8, 4),
)
TOO_WIDE = "It is wider than the style's width. Choose fewer tasks or methods, or shorter labels."
Cell = tuple[str, float]  # Its LaTeX, and about how many ems wide that prints.
Rows = list[list[Cell]]


def summary_tabular(results: Results, metric: str) -> str:
    """A row for each task. If that is too wide and the transpose is narrower, a row for each method."""
    sign = results.layout.sign(metric)
    scores = {task: cells for task, groups in results.by_task().items() if (cells := _cells(groups, metric, sign))}
    methods = dict.fromkeys(group.method for group in results.groups)
    body = [[cells.get(method, ("--", 1.0)) for method in methods] for cells in scores.values()]
    rows = _with_headings("Task", list(scores), list(methods), body)
    transposed = _with_headings("Method", list(methods), list(scores), [*map(list, zip(*body, strict=True))])
    most_points = POINTS_PER_INCH * (results.layout.inches or COLUMN_INCHES["two_column"])
    if _points(rows, *SIZES[1][1:]) > most_points:
        rows = min(rows, transposed, key=lambda each: _points(each, *SIZES[1][1:]))
    fitting = [commands for commands, em, gap in SIZES if _points(rows, em, gap) <= most_points]

    remarks = [*_remarks(results, metric), *([] if fitting else [TOO_WIDE])]
    head, *lines = (" & ".join(latex for latex, _ in row) + r" \\" for row in rows)
    table = [rf"\begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}", r"\hline", head, r"\hline", *lines, r"\hline"]
    table.append(r"\end{tabular}")
    if commands := (fitting or [SIZES[-1][0]])[0]:
        table = ["{" + commands + "%", *table[:-1], table[-1] + "}"]
    return "\n".join([*(f"% {latex_text(remark)}" for remark in remarks), *table, ""])


def _remarks(results: Results, metric: str) -> list[str]:
    """What the table's caption should say."""
    fewest, most = (extreme(len(group.runs) for group in results.groups) for extreme in (min, max))
    seeds = f"{fewest} to {most} seeds" if fewest < most else f"{most} seed{'s' * (most > 1)}"
    bold = "highest" if results.layout.sign(metric) > 0 else "lowest"
    return [
        f"{results.layout.title(metric)}: the mean and standard deviation of {seeds}. The {bold} mean is in bold.",
        *filter(None, dict.fromkeys(untuned_warning(group.setting) for group in results.groups)),
        *(f"{task}: {sentence}" for task, sentence in unequal_budgets(results)),
    ]


def _cells(groups: list[Group], metric: str, sign: int) -> dict[str, Cell]:
    """By method. Means that print alike are all in bold."""
    seeds = {group.method: values for group in groups if np.isfinite(values := values_of(group, metric)).all()}
    if not seeds:
        return {}
    best = max(seeds.values(), key=lambda values: sign * values.mean())
    decimals = _decimals(best, [values.mean() for values in seeds.values()])
    cells = {}
    for method, values in seeds.items():
        mean = f"{values.mean():.{decimals}f}"
        text = f"{mean} ± {values.std(ddof=1):.{decimals}f}" if len(values) > 1 else mean
        is_best = mean == f"{best.mean():.{decimals}f}"
        cells[method] = (rf"\textbf{{{latex_text(text)}}}", 1.12 * _ems(text)) if is_best else _plain(text)
    return cells


def _decimals(best: np.ndarray, means: list[float]) -> int:
    """Three digits of the best mean. Up to two more tell it from the runner-up, unless the seeds' spread hides them."""

    def first_decimal(value: float) -> int:
        return -math.floor(math.log10(abs(value)))

    usual = first_decimal(best.mean()) + 2 if best.mean() else 2
    gap = min((abs(mean - best.mean()) for mean in means if mean != best.mean()), default=0)
    needed = first_decimal(max(gap, best.std())) if gap else usual
    return max(0, usual, min(needed, usual + 2))


def _with_headings(corner: str, row_names: list[str], column_names: list[str], body: Rows) -> Rows:
    head = [_plain(corner), *(_heading(name, r"\centering") for name in column_names)]
    return [head, *([_heading(name, r"\raggedright"), *row] for name, row in zip(row_names, body, strict=False))]


def _heading(text: str, alignment: str) -> Cell:
    if len(text) <= HEADING_CHARACTERS or " " not in text:
        return _plain(text)
    ems = max(map(_ems, textwrap.wrap(text, HEADING_CHARACTERS, break_long_words=False, break_on_hyphens=False)))
    return rf"\parbox[t]{{{ems:.1f}em}}{{{alignment} {latex_text(text)}\strut}}", ems


def _plain(text: str) -> Cell:
    return latex_text(text), _ems(text)


def _ems(text: str) -> float:
    """Rounded up from the widths in Computer Modern."""
    narrow, wide = (len(re.findall(pattern, text)) for pattern in (r"[ .,il]", r"[^ .,a-ln-vx-z\d]"))
    return 0.34 * narrow + 0.8 * wide + 0.52 * (len(text) - narrow - wide)


def _points(rows: Rows, em: float, gap: float) -> float:
    return sum(em * max(ems for _, ems in column) + gap for column in zip(*rows, strict=True))

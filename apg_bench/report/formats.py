"""Tables as Markdown, LaTeX and CSV. Whatever a user named stays plain text in each."""

import re
import unicodedata
from pathlib import Path

import pandas as pd

from apg_bench.report.summary import Table

_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_SYMBOLS = {"±": "pm", "\N{MULTIPLICATION SIGN}": "times", "·": "cdot", "≤": "leq", "≥": "geq", "≈": "approx"}
_SYMBOLS |= {"∞": "infty", "∇": "nabla", "∂": "partial", "‖": "Vert", "†": "dagger", "‡": "ddagger", "µ": "mu"}
_SYMBOLS |= {"↑": "uparrow", "↓": "downarrow", "→": "rightarrow", "←": "leftarrow"}
LATEX = {
    **{symbol: f"$\\{name.title() if symbol.isupper() else name}$" for symbol, name in (_GREEK | _SYMBOLS).items()},
    **{raised: f"$^{digit}$" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{lowered: f"$_{digit}$" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"°": r"$^\circ$", "\N{MINUS SIGN}": "$-$", "\N{EN DASH}": "--", "—": "---"},
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a row's \\, a bare [ or * would be read as its argument.
    "*": "{*}",
}
LATEX_DOCUMENT = r"""\documentclass{article}
\usepackage[a4paper,landscape,margin=1.2cm]{geometry}
\usepackage{array,booktabs,longtable}
\begin{document}
\scriptsize
%s
\end{document}
"""
LATEX_ROW_CHARACTERS = 170


def markdown_text(text: str) -> str:
    # An underscore inside a word, and a < or > before a space, mean nothing in Markdown.
    return re.sub(r"[\\`*\[\]|$&~]|<(?! )|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def markdown_table(table: Table) -> str:
    rows = [[*map(markdown_text, row)] for row in (table.headers, ["---"] * len(table.headers), *table.rows)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def is_printable(character: str) -> bool:
    """In pdfLaTeX's default fonts, which lack some Latin letters and the ogonek."""
    is_latin = "À" <= character <= "ž" and character not in "ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų"
    return " " <= character <= "~" or is_latin or character in LATEX


def latex_text(text: str) -> str:
    escaped = (
        LATEX.get(each, each) if is_printable(each) else f"(U+{ord(each):04X})" for each in " ".join(text.split())
    )
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", "".join(escaped))


def latex_table(table: Table) -> str:
    """A longtable with booktabs rules. If it is too wide for the page, its longest columns wrap."""
    widths = [max(map(len, column)) for column in zip(table.headers, *table.rows, strict=True)]
    limit = max(widths)
    while sum(min(width, limit) + 3 for width in widths) > LATEX_ROW_CHARACTERS:
        limit -= 1
    wrapped = rf">{{\raggedright\arraybackslash}}p{{{limit / LATEX_ROW_CHARACTERS:.3f}\linewidth}}"
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in (table.headers, *table.rows))
    columns = "".join(wrapped if width > limit else "l" for width in widths)
    caption = latex_text(f"{table.title}. {table.note}")
    opening = rf"\begin{{longtable}}{{{columns}}}", rf"\caption{{{caption}}} \\"
    heads = r"\toprule", head, r"\midrule", r"\endfirsthead", r"\toprule", head, r"\midrule", r"\endhead"
    return "\n".join([*opening, *heads, *body, r"\bottomrule", r"\end{longtable}"])


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """A spreadsheet would run text that starts like a formula, so such text gets a leading quote."""

    def defused(cell: object) -> object:
        is_formula = isinstance(cell, str) and re.match(r"[=+@\t\r]|-(?![\d.,±\[\] -]+$)", cell)
        return f"'{cell}" if is_formula else cell

    texts = frame.select_dtypes(exclude="number").columns
    frame.assign(**{name: frame[name].map(defused) for name in texts}).to_csv(path, index=False, float_format="%.9g")

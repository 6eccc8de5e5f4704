"""How figures look, and how they are saved."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Okabe and Ito's colours, then Paul Tol's muted ones: both sets are safe for colour-blind readers.
ALGO_COLOURS = {"ppo": "#0072b2", "apg": "#e69f00", "shac": "#009e73", "auto": "#d55e00", "sac": "#cc79a7"}
MORE_COLOURS = ["#56b4e9", "#000000", "#332288", "#999933", "#882255", "#44aa99", "#999999"]
SETTINGS: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "text.parse_math": False,  # Labels hold users' text.
}


def line_styles(methods: Iterable[tuple[str, str]]) -> dict[str, dict[str, Any]]:
    """A style for each (method, algorithm). An algorithm's first method takes the algorithm's own colour."""
    free = dict(ALGO_COLOURS)
    spare = itertools.cycle(itertools.product(["-", "--", ":", "-."], MORE_COLOURS))
    styles = {}
    for method, algo in dict(methods).items():
        dashes, colour = ("-", free.pop(algo)) if algo in free else next(spare)
        styles[method] = {"color": colour, "linestyle": dashes}
    return styles


@contextmanager
def drawing() -> Iterator[None]:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, stem: Path, formats: Iterable[str] = ("png", "pdf")) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix in formats:
        figure.savefig(stem.with_name(f"{stem.name}.{suffix}"), dpi=150)
        figure.set_layout_engine("none")  # The layout is the slow part, and is now done.

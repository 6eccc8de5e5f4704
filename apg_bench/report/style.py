"""How figures look, and how they are saved."""

import itertools
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

# Okabe and Ito's colours, then Paul Tol's muted ones: both sets are safe for colour-blind readers.
ALGO_COLOURS = {"ppo": "#0072b2", "apg": "#e69f00", "shac": "#009e73", "auto": "#d55e00", "sac": "#cc79a7"}
MORE_COLOURS = ["#000000", "#cc6677", "#999933", "#332288", "#56b4e9", "#882255", "#44aa99", "#999999"]
# These tell lines apart in grey. The two counts share no factor, so 35 methods get 35 pairs.
DASHES = ["-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (2, 2.5))]
MARKERS = "os^Dv*P"
SETTINGS: Any = {
    "font.size": 8,  # Figures are drawn at the size at which they are printed.
    "axes.titlesize": 8.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "legend.handlelength": 3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "text.parse_math": False,  # Labels hold users' text.
}


def line_styles(methods: Iterable[tuple[str, str]], chosen: dict[str, str] | None = None) -> dict[str, dict[str, Any]]:
    """A style for each (method, algorithm). An algorithm's first method takes the algorithm's own colour.

    `chosen` has colours by method. No other method takes one of those, and one that is chosen again gets darker.
    """
    chosen = {method: to_hex(colour) for method, colour in (chosen or {}).items()}
    free = {algo: colour for algo, colour in ALGO_COLOURS.items() if colour not in chosen.values()}
    spare = itertools.cycle([colour for colour in MORE_COLOURS if colour not in chosen.values()] or MORE_COLOURS)
    styles, uses = {}, Counter[str]()
    for index, (method, algo) in enumerate(dict(methods).items()):
        if colour := chosen.get(method):
            red, green, blue = (channel * 0.6 ** uses[colour] for channel in to_rgb(colour))
            uses[colour] += 1
            colour = to_hex((red, green, blue))
        styles[method] = {
            "color": colour or free.pop(algo, None) or next(spare),
            "linestyle": DASHES[index % len(DASHES)],
            "marker": MARKERS[index % len(MARKERS)],
            "markevery": (0.04 * (index % 5) + 0.05, 0.25),  # Staggered, in shares of the panel's diagonal.
        }
    return styles


def grid_for(panels: int, most_columns: int) -> tuple[int, int]:
    """The fewest rows, and the fewest columns that fill them."""
    rows = -(-panels // max(1, most_columns))
    return rows, -(-panels // rows)


def add_legend(figure: Figure, handles: list[Any], labels: list[str], is_above: bool = False) -> None:
    """In as many columns as fit. The figure grows by the legend's height."""
    width, height = figure.get_size_inches()
    wrapped = [textwrap.fill(label, int((width - 0.6) * 14)) for label in labels]
    longest = max(len(line) for label in wrapped for line in label.splitlines() or [""])
    _, columns = grid_for(len(labels), int(width / (0.6 + 0.068 * longest)))
    lines = -(-sum(label.count("\n") + 1 for label in wrapped) // columns)
    figure.set_size_inches(width, height + 0.17 * lines + 0.1)
    legend = figure.legend(
        handles, ["x"] * len(labels), loc="outside upper center" if is_above else "outside lower center", ncols=columns
    )
    # The labels are set afterwards, because Matplotlib leaves out one that begins with an underscore.
    for text, label in zip(legend.get_texts(), wrapped, strict=True):
        text.set_text(label)


@contextmanager
def drawing() -> Iterator[None]:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, stem: Path, formats: Iterable[str] = ("png", "pdf")) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix in formats:
        figure.savefig(stem.with_name(f"{stem.name}.{suffix}"), dpi=200)
        figure.set_layout_engine("none")  # The layout is the slow part, and is now done.

"""Contenders that take turns, so that a noisy machine treats them alike, and the rows that compare them."""

from collections.abc import Callable
from statistics import median

Run = dict[str, float]
Row = tuple[str, str, str, str, str]
HEADINGS: Row = "Measure", "Ours", "Other", "Ratio", "Range"


def take_turns(*contenders: Callable[[int], Run], rounds: int = 7) -> list[list[Run]]:
    """Each contender's runs. A round has one seed, and every other round goes in reverse order."""
    runs: list[list[Run]] = [[] for _ in contenders]
    for seed in range(rounds):
        for contender, own in list(zip(contenders, runs, strict=True))[:: -1 if seed % 2 else 1]:
            own.append(contender(seed))
    return runs


def middle(runs: list[Run], key: str) -> float:
    return median(run[key] for run in runs)


def compare(name: str, ours: list[Run], other: list[Run], key: str = "rate", style: str = ",.0f") -> Row:
    """Both medians, then the median and the range of the ratios within rounds."""
    ratios = [first[key] / second[key] for first, second in zip(ours, other, strict=True)]
    medians = format(middle(ours, key), style), format(middle(other, key), style)
    return name, *medians, f"{median(ratios):.2f}", f"{min(ratios):.2f}-{max(ratios):.2f}"

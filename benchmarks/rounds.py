"""Contenders that take turns, so that a noisy machine treats them alike, and the rows that compare them."""

import tempfile
from collections.abc import Callable
from statistics import median
from typing import Any

import apg_bench

SHORT_EVALUATION = {"eval.points": 1, "eval.curve_episodes": 4}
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


def ours(steps: int, seed: int, /, **settings: Any) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        config_dir = settings.pop("config_dir", None)
        settings = {**SHORT_EVALUATION, "threads": 1, "device": "cpu", **settings}
        result = apg_bench.train(settings, total_steps=steps, seed=seed, directory=folder, config_dir=config_dir).result
    rate = result["env_steps"] / result["train_seconds"]
    return {"rate": rate, "microseconds": 1e6 / rate, "seconds": result["train_seconds"], **result["eval"]}

"""Where a walking controller begins to fall, in MuJoCo and on the user's own file."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from tabulate import tabulate

from apg_bench.agent.policy import GreedyPolicy
from apg_bench.analysis.controller import write_controller
from apg_bench.assets.play_walk import Conditions, Controller, play
from apg_bench.config.machine import allotted_cores
from apg_bench.waiting import counted

TOLERATED = 0.1  # The share of episodes with a fall.
# Each goes from mild to severe, with how a value is shown.
LEVELS: dict[str, tuple[list[float], str]] = {
    "delay": ([0.02, 0.03, 0.045, 0.06, 0.08], "{:g} s"),
    "mass": ([1.25, 1.5, 1.75, 2], "x {:g}"),
    "friction": ([0.6, 0.4, 0.25, 0.15], "x {:g}"),
    "push": ([0.5, 1, 1.5, 2], "{:g} m/s"),
}


def robustness_table(task: Any, policy: GreedyPolicy, episodes: int, seed: int) -> str:
    usual = Conditions()
    cases = {("usual", ""): usual} | {
        (name, form.format(value)): replace(usual, **{name: value})
        for name, (values, form) in LEVELS.items()
        for value in values
    }
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(allotted_cores()) as pool:
        write_controller(task, policy, path := Path(folder, "controller.onnx"))
        played = pool.map(lambda each: play(task.scene(), Controller(path), each, episodes, seed), cases.values())
        scores = dict(zip(cases, counted(played, len(cases), "Playing"), strict=True))
    rows = [
        [*case, f"{own['falls']:.0%}", f"{own['speed_error']:.2f}", f"{own['turning_error']:.2f}", f"{own['slip']:.2f}"]
        for case, own in scores.items()
    ]
    limits = []
    for name in LEVELS:
        failing = [value for (kind, value), own in scores.items() if kind == name and own["falls"] > TOLERATED]
        limits.append(f"{name}: {f'from {failing[0]}' if failing else 'at no level tried'}")
    headings = ["Change", "To", "Falls", "Speed error, m/s", "Turning error, rad/s", "Slip, m/s"]
    return (
        f"{episodes} episodes a row. The usual conditions are {usual.delay:g} s of delay, mass x {usual.mass:g}, "
        f"sensor noise and no pushes.\n\n{tabulate(rows, headings, disable_numparse=True)}\n\n"
        f"It falls in more than {TOLERATED:.0%} of episodes under {'; '.join(limits)}."
    )

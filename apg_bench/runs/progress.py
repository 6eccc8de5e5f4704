"""A bar on a terminal. Anywhere else, a few plain lines, and more of them if the run is long."""

import logging
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from tqdm import tqdm

from apg_bench.activity import doing, note_output

log = logging.getLogger(__name__)
LINE_EVERY = 5  # Without a terminal, a line is logged after every so many evaluations.


def describe_scores(scores: Mapping[str, Any]) -> str:
    returns = [name for name in ("return", "held_return") if scores[name] is not None]
    parts = [f"{name.replace('_', ' ')} {scores[name]:.2f}" for name in returns]
    if scores["success_rate"] is not None:
        parts.append(f"success {scores['success_rate']:.1%}")
    if scores.get("failure_rate") is not None:
        parts.append(f"failure {scores['failure_rate']:.1%}")
    if "mujoco/return" in scores:
        there = {name.removeprefix("mujoco/"): value for name, value in scores.items() if name.startswith("mujoco/")}
        parts.append(f"in MuJoCo ({describe_scores(there | {'held_return': None})})")
    for key, place in ("gym/return", "Gymnasium"), ("dm_control/return", "dm_control"):
        if scores.get(key) is not None:
            parts.append(f"return in {place} {scores[key]:.2f}")
    return ", ".join(parts)


class Progress:
    def __init__(self, done: int, total: int) -> None:
        self.total, self.evaluations = total, 0
        visible = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
        self.bar = tqdm(initial=done, total=total, unit="step", unit_scale=True, leave=False) if visible else None
        self._scores, self._cleanup = "", ExitStack()
        self._activity = self._cleanup.enter_context(doing("Training", total, "steps", done, lambda: self._scores))

    def advance(self, steps: int) -> None:
        self._activity.done += steps
        if self.bar is not None and self.bar.update(steps):
            note_output()

    def show(self, env_steps: int, scores: Mapping[str, Any]) -> None:
        self._scores = describe_scores(scores)
        if self.bar is not None:
            self.bar.set_postfix_str(self._scores, refresh=False)
        elif self.evaluations % LINE_EVERY == 0 and env_steps < self.total:
            log.info("  %s / %s steps: %s", f"{env_steps:,}", f"{self.total:,}", self._scores)
        self.evaluations += 1
        if env_steps >= self.total:  # What follows is evaluation, which names itself.
            self._cleanup.close()

    def close(self) -> None:
        self._cleanup.close()
        if self.bar is not None:
            self.bar.close()

"""A bar on a terminal; a few plain lines anywhere else."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

log = logging.getLogger(__name__)
LINE_EVERY = 5  # Evaluations.


def describe_scores(scores: Mapping[str, Any]) -> str:
    parts = [
        f"{name.replace('_', ' ')} {scores[name]:.2f}" for name in ("return", "held_return") if scores[name] is not None
    ]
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

    def advance(self, steps: int) -> None:
        if self.bar is not None:
            self.bar.update(steps)

    def show(self, env_steps: int, scores: Mapping[str, Any]) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(describe_scores(scores), refresh=False)
        elif self.evaluations % LINE_EVERY == 0 and env_steps < self.total:
            log.info("  %s / %s steps: %s", f"{env_steps:,}", f"{self.total:,}", describe_scores(scores))
        self.evaluations += 1

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

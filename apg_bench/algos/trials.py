"""Choosing between policies by playing them."""

import copy
import math
from collections.abc import Mapping
from typing import Any

from apg_bench.activity import doing
from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState, generator_for

TRIAL_SHARE = 0.005  # A trial plays this share of the run's steps,
FEWEST_EPISODES, MOST_EPISODES = 16, 512  # within these limits.


def affordable_episodes(state: TrainState, context: Context) -> int:
    steps = context.config.total_steps_at(state.counters.updates)
    return min(int(TRIAL_SHARE * steps / context.config.task_settings.step_limit), MOST_EPISODES)


@doing("Playing a policy, to keep the best")
def trial_score(state: TrainState, context: Context) -> list[float]:
    """The success rate, if that is the aim, and the held return. No evaluation uses these episodes."""
    count = max(affordable_episodes(state, context), FEWEST_EPISODES)
    played = context.engine.play(state.policy, count, generator_for("analysis", context.config.seed))
    aims_at_success = played.success is not None and context.config.task_settings.terminate_on_success
    return [
        played.success.float().mean().item() if aims_at_success else 0.0,  # type: ignore[union-attr]
        played.held_returns.mean().nan_to_num(-math.inf).item(),
    ]


def snapshot(parts: Mapping[str, Any]) -> dict[str, Any]:
    return copy.deepcopy({name: dict(part.state_dict()) for name, part in parts.items()})


def better_of(best: dict[str, Any] | None, parts: Mapping[str, Any], score: list[float]) -> dict[str, Any]:
    """The snapshot `best`, or one of `parts` with its score. A tie goes to the later policy."""
    return snapshot(parts) | {"score": score} if best is None or score >= best["score"] else best


def restore(parts: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    for name, part in parts.items():
        part.load_state_dict(copy.deepcopy(saved[name]))

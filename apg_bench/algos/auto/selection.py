"""Choosing between policies by playing them: in a race at the start of a run, and again near its end.

An early habit can decide which gait a run ends with, and a fast gait can fall apart in the last updates.
"""

import copy
import math
from typing import Any

from apg_bench.activity import doing
from apg_bench.algos.auto.episodes import risk, stagger
from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState, generator_for

HEAT_EPISODES, SHORTEST_HEAT, LONGEST_HEAT = 1500, 300_000, 750_000  # The last two in steps.
LAST_TRIALS, TRIALS_APART = 6, 0.06  # The latter is a share of the run.
TRIAL_SHARE, FEWEST_EPISODES, MOST_EPISODES = 0.005, 16, 512  # A trial plays that share of the run's steps.
NOT_COPIED = "optimizers", "first", "best"


def heat_steps(step_limit: int) -> int:
    return min(max(HEAT_EPISODES * step_limit, SHORTEST_HEAT), LONGEST_HEAT)


def race(state: TrainState, context: Context, heats: int) -> None:
    """Before an update. When a heat is over, learning starts anew. After the last one, the winner goes on."""
    config = context.config
    length = max(heat_steps(config.task_settings.step_limit) // (config.budget.rollout_steps * config.num_envs), 1)
    finished, rest = divmod(state.counters.updates, length)
    if heats == 1 or rest or finished > heats:
        return
    if not finished:
        state.memory["first"] = _copy_of(state)
        return
    _keep_if_best(state, context)
    if finished == heats:
        del state.memory["first"]
        _restore(state, state.memory.pop("best"))
    else:
        _restore(state, state.memory["first"])
    state.envs = context.engine.start(config.num_envs, state.generators["starts"])
    stagger(state, context)


def end_with_best(state: TrainState, context: Context) -> None:
    """After an update. A run that is too short to pay for telling trials ends with its last policy."""
    updates = context.config.budget_at(state.counters.updates).updates
    trials_left, rest = divmod(updates - 1 - state.counters.updates, max(int(TRIALS_APART * updates), 1))
    # Where episodes can fail, a gait can be lost for good long before the end.
    trials = LAST_TRIALS * (2 if risk(state) and "first" not in state.memory else 1)
    if rest or trials_left >= trials or _episodes(state, context) < FEWEST_EPISODES:
        return
    _keep_if_best(state, context)
    if not trials_left:
        _restore(state, state.memory.pop("best"))


def _episodes(state: TrainState, context: Context) -> int:
    config = context.config
    steps = config.total_steps_at(state.counters.updates)
    return min(int(TRIAL_SHARE * steps / config.task_settings.step_limit), MOST_EPISODES)


@doing("Playing a policy, to keep the best")
def _keep_if_best(state: TrainState, context: Context) -> None:
    """All trials play the same episodes, which are not those of any evaluation. A tie goes to the later policy."""
    generator, count = generator_for("analysis", context.config.seed), max(_episodes(state, context), FEWEST_EPISODES)
    played = context.engine.play(state.policy, count, generator)
    aims_at_success = played.success is not None and context.config.task_settings.terminate_on_success
    score = [
        played.success.float().mean().item() if aims_at_success else 0.0,  # type: ignore[union-attr]
        played.held_returns.mean().nan_to_num(-math.inf).item(),
    ]
    if "best" not in state.memory or score >= state.memory["best"]["score"]:
        state.memory["best"] = _copy_of(state) | {"score": score}


def _copy_of(state: TrainState) -> dict[str, Any]:
    memory = {name: value for name, value in state.memory.items() if name not in NOT_COPIED}
    weights = {"policy": dict(state.policy.state_dict()), "critic": dict(state.critic.state_dict())}
    return copy.deepcopy(weights | {"memory": memory})


def _restore(state: TrainState, copied: dict[str, Any]) -> None:
    """The optimisers start anew."""
    state.policy.load_state_dict(copied["policy"])
    state.critic.load_state_dict(copied["critic"])
    kept = {name: state.memory[name] for name in ("first", "best") if name in state.memory}
    state.memory.clear()
    state.memory.update(kept | copied["memory"])

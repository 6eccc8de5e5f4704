"""Multi-start: a gait, or a habit such as doing nothing, is often decided early."""

import copy
from typing import Any

import torch

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState
from apg_bench.algos.trials import trial_score

HEAT_EPISODES = 1500  # A start takes the steps of so many episodes,
HEAT_STEPS = 300_000, 750_000  # within these limits.


def heat_steps(step_limit: int) -> int:
    return min(max(HEAT_EPISODES * step_limit, HEAT_STEPS[0]), HEAT_STEPS[1])


def next_heat(state: TrainState, context: Context, heats: int) -> None:
    """Before an update. When a start is over, learning begins anew. After the last one, the best goes on."""
    config, memory = context.config, state.memory
    length = max(heat_steps(config.task_settings.step_limit) // (config.budget.rollout_steps * config.num_envs), 1)
    finished, rest = divmod(state.counters.updates, length)
    if heats == 1 or rest or finished > heats:
        return
    if not finished:
        memory["first"] = _copy_of(state)
        return
    score = trial_score(state, context)
    if "best" not in memory or score >= memory["best"]["score"]:
        memory["best"] = _copy_of(state) | {"score": score}
    _restore(state, memory["first"] if finished < heats else memory.pop("best"))
    if finished == heats:
        del memory["first"]
    begin_episodes(state, context)


def begin_episodes(state: TrainState, context: Context) -> None:
    """At different ages, since a short rollout should hold all stages of an episode."""
    task, envs = context.engine.task, context.engine.start(context.config.num_envs, state.generators["starts"])
    state.envs = envs
    if task.differentiable:
        envs.age = (torch.arange(len(envs.age)) * task.horizon // len(envs.age)).to(envs.age)


def _copy_of(state: TrainState) -> dict[str, Any]:
    return copy.deepcopy({name: dict(part.state_dict()) for name, part in _learned(state).items()})


def _restore(state: TrainState, copied: dict[str, Any]) -> None:
    """The optimisers begin anew."""
    for name, part in _learned(state).items():
        part.load_state_dict(copy.deepcopy(copied[name]))
    state.memory.pop("optimizers", None)


def _learned(state: TrainState) -> dict[str, Any]:
    return {"policy": state.policy, "critic": state.critic, "auto": state.memory["auto"]}

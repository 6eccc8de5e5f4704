"""Multi-start: a gait, or a habit such as doing nothing, is often decided early."""

import math

import torch

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState
from apg_bench.algos.trials import better_of, restore, snapshot, trial_score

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
    learned = {"policy": state.policy, "critic": state.critic, "auto": memory["auto"]}
    if not finished:
        memory["first"] = snapshot(learned)
        return
    # A start that has found the goal may not reach it unaided yet, and would lose to one that rests.
    score = [-math.inf] if memory["auto"].is_searching else trial_score(state, context)
    memory["best"] = better_of(memory.get("best"), learned, score)
    restore(learned, memory["first"] if finished < heats else memory.pop("best"))
    memory.pop("optimizers", None)  # They begin anew.
    if finished == heats:
        del memory["first"]
    begin_episodes(state, context)


def begin_episodes(state: TrainState, context: Context) -> None:
    """At different ages, since a short rollout should hold all stages of an episode."""
    task, envs = context.engine.task, context.engine.start(context.config.num_envs, state.generators["starts"])
    state.envs = envs
    if task.differentiable:
        envs.age = (torch.arange(len(envs.age)) * task.horizon // len(envs.age)).to(envs.age)

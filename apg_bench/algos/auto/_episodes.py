"""What the ends of episodes mean for learning."""

import torch
from torch import Tensor

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState, generator_for
from apg_bench.engines.base import Trajectory, until_first

PROBES = 16
MANY_FAILURES, FAILURES_KEEP = 0.1, 0.98  # In the length of an episode; and at each update.
PAYS = 0.1  # Of the rewards' size.


def has_clock(state: TrainState, context: Context) -> bool:
    """Whether an observation counts the steps. The time limit is then part of the task, and nothing follows it."""
    engine, generator = context.engine, generator_for("analysis", context.config.seed)
    if not engine.task.differentiable or engine.task.staggers_episodes:
        return False
    starts = engine.task.reset(PROBES, generator)
    noise = torch.randn(
        engine.task.horizon, PROBES, engine.task.action_dim + engine.task.noise_dim, generator=generator
    )
    trajectory = engine.whole_episodes(state.policy, starts, noise.to(engine.device, engine.dtype))
    changes = (trajectory.next_obs - trajectory.obs)[until_first(trajectory.done)]  # [step, obs]
    return bool(((changes - changes[0]).abs() < 0.01 * changes[0].abs()).all(0).any())


def stagger(state: TrainState, context: Context) -> None:
    """A short rollout should hold all stages of an episode."""
    envs, task = state.envs, context.engine.task
    if task.differentiable:
        envs.age = (torch.arange(len(envs.age)) * task.horizon // len(envs.age)).to(envs.age)


def count_failures(trajectory: Trajectory, state: TrainState, context: Context, archive_envs: int) -> None:
    """Not those of the first envs, which restart from the archive, where many a state is doomed."""
    rate = trajectory.terminated[:, archive_envs:].float().mean().item() * context.engine.task.step_limit
    state.memory["failures"] = FAILURES_KEEP * state.memory.get("failures", 0.0) + (1 - FAILURES_KEEP) * min(rate, 1)


def risk(state: TrainState) -> float:
    """From 0 where no episode has failed lately, to 1 where many have."""
    return min(state.memory.get("failures", 0.0) / MANY_FAILURES, 1.0)


def with_success_bonus(trajectory: Trajectory, state: TrainState, context: Context) -> Tensor:
    """The rewards [time, env]. Training goes on past a success, so one that pays nothing by itself needs a bonus.

    That is so where a task only charges for time. The first successes decide it.
    """
    task, rewards, success = context.engine.task, trajectory.rewards, trajectory.success
    if not (task.differentiable and task.terminate_on_success and task.defines_success):
        return rewards
    if "success_bonus" not in state.memory and success.any() and not success.all():
        others = rewards[~success]
        unit = max(others.std(correction=0).item(), others.mean().abs().item()) or 1.0
        pays = rewards[success].mean() - others.mean() > PAYS * unit
        state.memory["success_bonus"] = 0.0 if pays else unit
    return rewards + state.memory.get("success_bonus", 0.0) * success

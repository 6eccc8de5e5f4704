"""What the ends of episodes mean for learning."""

import math

import torch
from torch import Tensor

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState, generator_for
from apg_bench.engines.base import Trajectory, until_first
from apg_bench.tasks.base import outcome_of

PROBES = 16
MANY_FAILURES, FAILURES_KEEP = 0.1, 0.98  # In the length of an episode; and at each update.
PAYS = 0.1  # Of the rewards' size.


def has_clock(state: TrainState, context: Context) -> bool:
    """Whether an observation counts the steps. The time limit is then part of the task, and nothing follows it."""
    engine, generator = context.engine, generator_for("analysis", context.config.seed)
    if not engine.task.differentiable or engine.task.staggers_episodes:
        return False
    starts = engine.task.reset(PROBES, generator)
    idle = (starts.new_zeros(PROBES, size) for size in (engine.task.action_dim, engine.task.noise_dim))
    if outcome_of(engine.task, starts.clone(), *idle).truncated is not None:  # The critic's value must follow that.
        return False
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


def failure_rate(trajectory: Trajectory, archive_envs: int) -> Tensor:
    """In a step. The first envs do not count: they restart from the archive, where many a state is doomed."""
    return trajectory.terminated[:, archive_envs:].float().mean()


def count_failures(rate: float, state: TrainState, context: Context) -> None:
    share = min(rate * context.engine.task.step_limit, 1)
    state.memory["failures"] = FAILURES_KEEP * state.memory.get("failures", 0.0) + (1 - FAILURES_KEEP) * share


def risk(state: TrainState) -> float:
    """From 0 where no episode has failed lately, to 1 where many have."""
    return min(state.memory.get("failures", 0.0) / MANY_FAILURES, 1.0)


def success_bonus(rewards: Tensor, success: Tensor, state: TrainState, context: Context) -> Tensor:
    """Training goes on past a success, so one that pays nothing by itself needs a bonus. Both are [time, env].

    That is so where a task only charges for time. The first successes decide it, and until then it is NaN.
    """
    task = context.engine.task
    ends_episodes = task.differentiable and task.terminate_on_success and task.defines_success
    if "success_bonus" in state.memory or not ends_episodes:
        return rewards.new_full((), state.memory.get("success_bonus", 0.0))
    others = rewards.masked_fill(success, math.nan)
    usual = others.nanmean()
    unit = (others - usual).square().nanmean().sqrt().maximum(usual.abs())
    unit, gain = unit.where(unit > 0, 1), rewards.where(success, math.nan).nanmean() - usual
    return unit.where(gain <= PAYS * unit, 0).where(gain.isfinite(), math.nan)

"""What random actions show about a task, before the first update. None of it takes the run's random numbers."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.algos.base import Context
from apg_bench.algos.state import generator_for, new_policy
from apg_bench.engines.base import Trajectory, until_first
from apg_bench.tasks.base import outcome_of

ENVS = 32
SHORT = 32  # The steps whose observations begin the normaliser.
LONG = 64  # The steps of a trial, where whole episodes would be costly.
FAILING = 0.2  # A task is one that fails if this share of the trial's episodes do, within those steps.
KICK = 8  # Steps of noise. As many quiet ones follow, whose rewards have no action cost.
RUINOUS = 20  # A kick that divides the reward by this, or multiplies the cost, shows bounds that are too wide.
TOLERABLE = 3  # An action's unit is then halved until a kick does no more than this.
RUNAWAY = 1e4  # Costs run away if they grow by this factor within an episode.
FLOOR = 100  # Training episodes then end at this multiple of the first cost.
TINY = 1e-3  # An observation whose deviation is below this has a unit of its own.


class Survey(NamedTuple):
    obs: Tensor  # [time, env, obs], to begin the normaliser with.
    obs_unit: Tensor  # [obs]
    action_unit: Tensor  # [action]
    has_clock: bool
    is_sparse: bool
    fails: bool
    reward_floor: float | None


def surveyed(context: Context) -> Survey:
    if "survey" not in context.scratch:
        context.scratch["survey"] = _survey(context)
    return context.scratch["survey"]


@doing("Trying random actions")
def _survey(context: Context) -> Survey:
    task, std = context.engine.task, math.exp(context.config.network.init_log_std)
    plays_whole, unit = task.differentiable and not task.staggers_episodes, _action_unit(context, std)
    trial = random_trial(context, std * unit.expand(task.horizon if plays_whole else min(task.step_limit, LONG), -1))
    fails = bool((_failures(trial) & until_first(trial.done))[:LONG].any(0).float().mean() > FAILING)
    if (floor := _reward_floor(trial)) is not None:
        trial = random_trial(context, std * unit.expand(SHORT, -1), floor)
    obs, has_clock = trial.obs[:SHORT].clone(), plays_whole and _has_clock(trial, task)
    return Survey(obs, _obs_unit(obs, task), unit, has_clock, _is_sparse(context), fails, floor)


def _failures(trial: Trajectory) -> Tensor:
    """[time, env]. A Gymnasium env does not say why an episode ended, so it is a failure if going on would pay."""
    return trial.terminated & (trial.rewards.mean() > 0) if trial.states is None else trial.terminated


def random_trial(context: Context, stds: Tensor, floor: float | None = None, envs: int = ENVS) -> Trajectory:
    """A rollout of pure noise with the deviations `stds` [time, action], always from the same start states."""
    engine, config, generator = context.engine, context.config, generator_for("analysis", context.config.seed)
    started = engine.start(envs if engine.task.differentiable else config.num_envs, generator)
    started.age, started.reward_floor = torch.zeros_like(started.age), floor
    engine.restock(started, len(stds), generator)
    noise = torch.randn(len(stds), len(started.age), stds.shape[1] + engine.task.noise_dim, generator=generator)
    noise[..., : stds.shape[1]] *= stds[:, None].cpu()
    built_in = replace(config, network=replace(config.network, _target_=None))
    blank = new_policy(built_in, engine.task).to(engine.device)  # With weights of zero, its action is the noise.
    return engine.rollout(blank, started, noise.to(engine.device, engine.dtype), terminate=False)


def _action_unit(context: Context, std: float) -> Tensor:
    task = context.engine.task
    units, is_kicking = torch.ones(task.action_dim), torch.arange(min(2 * KICK, task.step_limit)) < KICK
    if is_kicking.all() or (not task.differentiable and task.discrete):
        return units

    def after_kick(units: Tensor) -> tuple[Tensor, Tensor]:
        """Each env's usual reward in the quiet steps, and whether its episode failed."""
        trial = random_trial(context, std * is_kicking[:, None] * units)
        return trial.rewards[KICK:].median(0).values.nan_to_num(-math.inf), _failures(trial).any(0)

    def share_harmed(units: Tensor, factor: float) -> float:
        rewards, ended = after_kick(units)
        is_harmed = (rewards < usual * (1 / factor if usual > 0 else factor)) & (usual != 0)
        return float((is_harmed | (ended & ~ended_anyway)).float().mean())

    at_rest, ended_anyway = after_kick(0 * units)
    usual = float(at_rest.median())
    if share_harmed(units, RUINOUS) > 0.8:
        for action, alone in enumerate(torch.eye(task.action_dim)):
            while units[action] > 1e-6 and share_harmed(units * alone, TOLERABLE) > 0.5:
                units[action] /= 2
    return units


def _is_sparse(context: Context) -> bool:
    """Whether most states earn the very same when the actions rest."""
    rewards = random_trial(context, torch.zeros(KICK, context.engine.task.action_dim)).rewards
    return bool((rewards == rewards.median()).float().mean() > 0.5)


def _reward_floor(trial: Trajectory) -> float | None:
    costs = -trial.rewards.nan_to_num(-math.inf).where(until_first(trial.done), 0)
    first, worst = float(costs[:2].abs().mean()), float(costs.amax(0).median())
    return -FLOOR * first if worst > RUNAWAY * first > 0 else None


def _obs_unit(obs: Tensor, task: Any) -> Tensor:
    """A model file has SI units, so what is tiny there is the solver's noise."""
    deviation = obs.flatten(0, 1).double().std(0)
    return deviation.where((deviation > 0) & (deviation < TINY) & (not hasattr(task, "robot")), 1)


def _has_clock(trial: Trajectory, task: Any) -> bool:
    """Whether an observation counts the steps. The time limit is then part of the task, and nothing follows it."""
    idle = (torch.zeros(2, size) for size in (task.action_dim, task.noise_dim))
    if outcome_of(task, task.reset(2, torch.Generator()), *idle).truncated is not None:
        return False  # Its own truncations need a bootstrap, and the engines treat all truncations alike.
    changes = (trial.next_obs - trial.obs)[until_first(trial.done)]  # [step, obs]
    return bool(((changes - changes[0]).abs() < 0.01 * changes[0].abs()).all(0).any())

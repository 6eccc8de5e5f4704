"""What it changes about the rewards that it learns from."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from apg_bench.algos.auto.state import AutoState
from apg_bench.engines.base import Trajectory
from apg_bench.engines.power_transform import PowerTransform

FAINT = 0.05  # The power falls from 1 when the rewards' evenness is below this,
EVEN = 0.6  # and goes on falling until it is above this.
LOWEST_POWER = 0.1
POWER_STEP = 1.02  # Its factor at each update.
RAW_FROM = 0.5  # The share of the run by which the power is 1 again. The transform may change which policy is best.
PAYS = 0.1  # A success pays by itself if it raises the reward by this share of the rewards' size.
MOST_FAILURE_COST = 4.0  # In mean values. A larger one drowns the other rewards in the critic's targets.
FLOOR_STEP = 1.01  # The reward floor's factor at each update in which it cuts most episodes short.


def as_learned(trajectory: Trajectory, own: AutoState, pays_bonus: bool) -> tuple[Trajectory, Tensor | float]:
    """Also returns the bonus for a success, which is NaN until the first successes have decided it."""
    rewards = transform_of(own).of(trajectory.rewards)
    bonus = success_bonus(rewards, trajectory.success) if own.success_bonus is None else own.success_bonus
    if pays_bonus:
        rewards = rewards + (bonus.nan_to_num(0) if isinstance(bonus, Tensor) else bonus) * trajectory.success
    return replace(
        trajectory, rewards=rewards, terminated=trajectory.done if own.has_clock else trajectory.terminated
    ), bonus


def failure_cost(rewards: Tensor, failed: Tensor, own: AutoState, gamma: float, task: Any) -> Tensor | float:
    """A failure forfeits half an episode on average, and the discount sees only 1 / (1 - gamma) steps of that.

    A gait that speeds up until it falls would then pay, so this is the worth of the rest. The tensors are [time, env].
    """
    unseen = min(task.step_limit / 2 * (1 - gamma) - 1, MOST_FAILURE_COST)  # In multiples of the steps that it sees.
    if unseen <= 0 or not own.value_moments or getattr(task, "lookahead_steps", None):
        return 0.0
    # An end that pays by itself, as at a Gymnasium env's goal, raises the mean value and forfeits nothing.
    of_going_on = rewards.masked_fill(failed, 0).mean() / (1 - gamma)
    return unseen * of_going_on.clamp_max(own.value_moments[1]).relu()


def transform_of(own: AutoState) -> PowerTransform:
    """A reward such as exp(-distance^2) is almost flat far from the goal, and a low power of it is not."""
    return PowerTransform(own.reward_power, own.reward_range[1] or 1.0)


def statistics(rewards: Tensor, own: AutoState) -> tuple[Tensor, ...]:
    """The lowest, the highest, the evenness of the positive ones' powers, and the share below the floor.

    The evenness is Kish's effective sample size as a share: 1 if all are equal, and near 0 if a few outweigh the rest.
    """
    powers = rewards.clamp_min(0).double() ** own.reward_power
    evenness = powers.sum().square() / powers.square().sum() / (rewards > 0).sum()
    return (
        rewards.min(),
        rewards.max(),
        evenness.nan_to_num(1),
        (rewards < (own.reward_floor or -math.inf)).double().mean(),
    )


def steer(own: AutoState, found: tuple[float, ...], progress: float, step_limit: int) -> None:
    """By the `statistics` of the last rollout. A task that has ever had a negative reward keeps the power 1."""
    lowest, highest, evenness, share_cut = found
    if own.reward_floor and share_cut * step_limit > 0.5:  # Such costs may be unavoidable.
        own.reward_floor *= FLOOR_STEP
    own.reward_range = min(own.reward_range[0], lowest), max(own.reward_range[1], highest)
    is_uneven = own.reward_range[0] == 0 and evenness < (FAINT if own.reward_power == 1 else EVEN)
    power = own.reward_power / POWER_STEP if is_uneven else own.reward_power * POWER_STEP
    own.reward_power = min(max(power, LOWEST_POWER, progress / RAW_FROM), 1.0)


def success_bonus(rewards: Tensor, success: Tensor) -> Tensor:
    """Training goes on past a success, so one that pays nothing by itself needs a bonus. Both are [time, env].

    That is so where a task only charges for time. It is NaN if these steps cannot tell.
    """
    others = rewards.masked_fill(success, math.nan)
    usual = others.nanmean()
    unit = (others - usual).square().nanmean().sqrt().maximum(usual.abs())
    unit, gain = unit.where(unit > 0, 1), rewards.where(success, math.nan).nanmean() - usual
    return unit.where(gain <= PAYS * unit, 0).where(gain.isfinite(), math.nan)

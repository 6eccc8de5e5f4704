"""How far the slopes look ahead, and what stands in for them where they are blind."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from apg_bench.algos.auto.episodes import risk
from apg_bench.algos.hybrid import SQUASHED_BOUND
from apg_bench.algos.state import TrainState
from apg_bench.engines.base import Trajectory

FIRST_LAMBDA, LOW_LAMBDA, HIGH_LAMBDA, LAMBDA_STEP = 0.5, 0.2, 0.98, 0.02
FEW_VALUES = 16
BOUND_PULL = 0.02  # Of the slopes' size.
CALM_LAMBDA, FAILURE_WEIGHT = 0.85, 4.0  # The score function's weight, for each unit that lambda is below the first.


def slope_statistics(sizes: Tensor, rewards: Tensor, state: TrainState) -> tuple[Tensor, Tensor, Tensor | int]:
    """The mean size of the first slopes and of the last, and the rewards' count of values. Both are [time, env]."""
    return sizes[: (len(sizes) + 1) // 2].mean(), sizes[-1].mean(), _count_values(rewards, state)


def steer_lambda(far: float, near: float, reward_values: float, state: TrainState, growth: float) -> None:
    """A rollout's last slopes look one step ahead, and its first ones as far as lambda lets them.

    They estimate the same thing, so what the first ones have in excess is the noise of chaos.
    """
    state.memory["reward_values"] = state.memory["reward_values"][: int(reward_values)]
    if reward_values <= FEW_VALUES:  # Such a reward has no slope, so there is nothing ahead but the critic.
        state.memory["analytic_lambda"] = LOW_LAMBDA
    elif 0 < far * near < math.inf:
        change = LAMBDA_STEP * min(max(math.log(growth * near / far), -1), 1)
        state.memory["analytic_lambda"] = min(max(state.memory["analytic_lambda"] + change, LOW_LAMBDA), HIGH_LAMBDA)


def _count_values(rewards: Tensor, state: TrainState) -> Tensor | int:
    """In all rollouts so far, up to one more than a few. `unique` would wait for the device to size its result."""
    seen = state.memory.get("reward_values", rewards.new_empty(0))
    if len(seen) > FEW_VALUES:
        return len(seen)
    values = torch.cat([seen, rewards.flatten()]).sort().values
    values[1:].masked_fill_(values[1:] == values[:-1], math.inf)
    seen = state.memory["reward_values"] = values.sort().values[: FEW_VALUES + 1].clone()
    return (seen < math.inf).sum()


def completed(slopes: Tensor, size: Tensor, scores: Tensor, trajectory: Trajectory, state: TrainState) -> Tensor:
    """`slopes` and the score function's estimates of them, `scores`, are [rows, action]. `size` is a slope's usual."""
    # An action that acts through a threshold has no slope.
    slopes = slopes.where(slopes.any(0), size * scores)
    # A failure is a jump in the return. Where the motion is chaotic, the critic does not smooth it in time.
    slopes += FAILURE_WEIGHT * max(CALM_LAMBDA - state.memory["analytic_lambda"], 0) * risk(state) * scores
    # Far beyond its bounds an action has neither estimate, so without a pull back it would stay there.
    bound = SQUASHED_BOUND if state.policy.squash else 1.0
    return slopes - BOUND_PULL * size * F.softshrink(trajectory.actions.flatten(0, 1), bound)

"""A rollout as the critic sees it. The PyTorch version here is the oracle."""

from typing import NamedTuple

import torch
from torch import Tensor

from apg_bench.algos.base import Context
from apg_bench.algos.returns import advantages
from apg_bench.algos.state import TrainState
from apg_bench.engines.base import Trajectory


class Estimates(NamedTuple):
    """A row for each step of each env, in time-major order."""

    inputs: Tensor  # [rows, obs], normalised.
    values: Tensor  # [rows]
    advantages: Tensor  # [rows]


def estimate(trajectory: Trajectory, rewards: Tensor, state: TrainState, context: Context, lam: float) -> Estimates:
    """`rewards` [time, env] stand in for the trajectory's own."""
    if context.fuses_updates:
        from apg_bench.algos.gae_fused import estimate_in_one_kernel

        return estimate_in_one_kernel(trajectory, rewards, state, context, lam)
    with torch.no_grad():
        inputs = state.policy.normalizer(trajectory.obs).flatten(0, 1)
        values, next_values = _values(trajectory, state, inputs)
    ends = trajectory.terminated, trajectory.done
    gains = advantages(rewards, values.view(rewards.shape), next_values, *ends, context.config.gamma, lam)
    return Estimates(inputs, values, gains.flatten())


def _values(trajectory: Trajectory, state: TrainState, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """V at each step's observation [rows], and at its next [time, env], which is mostly the next step's."""
    unseen = trajectory.done.clone()
    unseen[-1] = True
    both = state.critic(torch.cat([inputs, state.policy.normalizer(trajectory.next_obs[unseen])]))[:, 0]
    values = both[: len(inputs)]
    return values, values.view(unseen.shape).roll(-1, 0).masked_scatter_(unseen, both[len(inputs) :])

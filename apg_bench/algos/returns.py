"""Discounted sums on [time, env] tensors."""

import functools

import torch
from torch import Tensor

from apg_bench.engines.base import Trajectory
from apg_bench.engines.objective import accumulate_backward as accumulate_backward
from apg_bench.updates.autograd import advantages as advantages


class Segments:
    """A rollout of `shape` [time, env], cut every `length`; the last segment may be shorter."""

    def __init__(
        self, shape: tuple[int, ...], length: int, gamma: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        steps, envs = shape
        time = torch.arange(steps, device=device)
        self.first = time[::length]  # [segment]
        self.last = (self.first + length - 1).clamp_max(steps - 1)
        self.discounts = gamma ** (self.last - self.first + 1).to(dtype)[:, None]  # [segment, 1]
        self.weights = gamma ** (time % length).to(dtype)[:, None]  # [time, 1]
        # [time, env]: each reward's share of minus the envs' mean return.
        self.loss_weights = (self.weights * (-1 / envs)).expand(shape)
        self.length = length

    def returns(self, rewards: Tensor) -> Tensor:
        """[segment, env]; the discount restarts at each segment."""
        weighted = rewards * self.weights
        if missing := -len(rewards) % self.length:
            weighted = torch.nn.functional.pad(weighted, (0, 0, 0, missing))
        return weighted.unflatten(0, (-1, self.length)).sum(1)


cached_segments = functools.lru_cache(maxsize=32)(Segments)


def segments_of(trajectory: Trajectory, length: int, gamma: float) -> Segments:
    rewards = trajectory.rewards
    return cached_segments(rewards.shape, length, gamma, rewards.dtype, rewards.device)

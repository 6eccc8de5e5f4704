"""The normaliser's update as a kernel."""

import torch
from torch import Tensor

from apg_bench.agent.normalizer import EPS, ROUNDING, Normalizer
from apg_bench.kernels import library


def update_moments(normalizer: Normalizer, obs: Tensor) -> None:
    """`Normalizer.update`, for float32 on a CPU."""
    moments, size = normalizer.tensors, obs.shape[-1]
    shift, scale = torch.empty(size), torch.empty(size)  # A live rollout holds the old ones.
    done = library.call(
        "update_moments",
        obs=obs.contiguous(), rows=obs.numel() // size, size=size, eps=EPS, rounding=ROUNDING,
        count=moments["count"], mean=moments["mean"], variance=moments["variance"], shift=shift, scale=scale,
    )  # fmt: skip
    if done.changed:
        normalizer.replace(shift=shift, scale=scale)

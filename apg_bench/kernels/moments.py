"""The normaliser's update as a kernel."""

from torch import Tensor

from apg_bench.agent.normalizer import EPS, ROUNDING, Normalizer
from apg_bench.kernels import library


def update_moments(normalizer: Normalizer, obs: Tensor, in_place: bool = False) -> None:
    """`Normalizer.update`, for float32 on a CPU. `in_place` is for when no live rollout holds the shift and scale."""
    moments, size = normalizer.tensors, obs.shape[-1]
    if not in_place:
        normalizer.replace(shift=moments["shift"].clone(), scale=moments["scale"].clone())
    library.call(
        "update_moments",
        obs=obs.contiguous(),
        rows=obs.numel() // size,
        size=size,
        eps=EPS,
        rounding=ROUNDING,
        **moments,
    )

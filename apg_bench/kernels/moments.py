"""The normaliser's update as a kernel."""

from torch import Tensor

from apg_bench.agent.normalizer import EPS, ROUNDING, Normalizer
from apg_bench.kernels import library


class MomentsUpdate:
    """`Normalizer.update` in place, for float32 on a CPU."""

    def __init__(self) -> None:
        self._kernel = library.Repeated("update_moments")

    def __call__(self, normalizer: Normalizer, obs: Tensor) -> None:
        size = obs.shape[-1]
        sizes = {"rows": obs.numel() // size, "size": size}
        self._kernel(obs=obs.contiguous(), eps=EPS, rounding=ROUNDING, **sizes, **normalizer.tensors)

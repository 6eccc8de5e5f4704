"""Running mean and variance, by Welford's method for batches."""

from typing import Any

import torch
from torch import Tensor, nn

EPS = 1e-8
ROUNDING = 4e-7  # An input that varies by less than this share of its size is constant.


class Normalizer(nn.Module):
    """Only `update` moves it. It replaces its tensors, so a live rollout keeps the ones it used.

    A constant input is divided by its size, at least 1. Its deviation would magnify a later change without bound.
    """

    count: Tensor
    mean: Tensor
    variance: Tensor
    shift: Tensor
    scale: Tensor
    unit: Tensor  # Below 1 for an input that is known to be tiny, and so is not mistaken for rounding.

    def __init__(self, size: int, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.register_buffer("count", torch.tensor(0, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("variance", torch.ones(size, dtype=torch.float64))
        self.register_buffer("shift", torch.zeros(size, dtype=dtype))
        self.register_buffer("scale", torch.ones(size, dtype=dtype))
        self.register_buffer("unit", torch.ones(size, dtype=torch.float64))
        self.register_load_state_dict_pre_hook(_add_unit)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.shift) * self.scale

    def update(self, values: Tensor) -> None:
        """Take in [time, env, size]. A batch with a non-finite value is ignored."""
        # Sums about the first row are exact for a constant, and take a fraction of torch.var_mean's time.
        origin = values.detach()[0, 0]
        centred = values.detach() - origin
        rows = values.shape[0] * values.shape[1]
        total = centred.sum(1).sum(0, dtype=torch.float64)
        squares = centred.square_().sum(1).sum(0, dtype=torch.float64)
        offset = total / rows
        jump = offset + (origin - self.mean)
        count = self.count + rows
        share = rows / count
        spread = (squares / rows).addcmul_(offset, offset, value=-1).clamp_min_(0)
        variance = self.variance.lerp(spread, share).addcmul_(jump.square(), share * (1 - share))
        is_finite, moments = squares.sum().isfinite(), (count, self.mean.addcmul(jump, share), variance)
        if not values.is_cpu:  # Reading `is_finite` would wait for the device.
            before = self.count, self.mean, self.variance
            self.set_moments(*(new.where(is_finite, old) for new, old in zip(moments, before, strict=True)))
        elif is_finite:
            self.set_moments(*moments)

    def set_moments(self, count: Tensor, mean: Tensor, variance: Tensor) -> None:
        size, dtype = mean.abs().maximum(self.unit), self.shift.dtype
        scale = torch.where(
            variance > (ROUNDING * size).square(), (variance + EPS * self.unit.square()).rsqrt_(), 1 / size
        )
        self.replace(count=count, mean=mean, variance=variance, shift=mean.to(dtype), scale=scale.to(dtype))

    @property
    def tensors(self) -> Any:
        """The buffers by name. Reading a module's attributes is slow."""
        return self._buffers

    def replace(self, **buffers: Tensor) -> None:
        self._buffers.update(buffers)  # Assigning to a module's attributes is slow.


def _add_unit(normalizer: Normalizer, saved: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Earlier releases stored none."""
    saved.setdefault(f"{prefix}unit", torch.ones_like(normalizer.unit))

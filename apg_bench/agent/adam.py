"""Adam on flat tensors, with clipping, that refuses non-finite gradients."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from apg_bench.agent.network import Network
from apg_bench.config.schema import AdamConfig


class Adam(nn.Module):
    """One network's moments. It calls torch.optim's own fused kernel: the class around that kernel takes
    seconds to import and more time a step than our whole update.
    """

    momentum: Tensor
    velocity: Tensor
    steps: Tensor

    def __init__(self, network: Network, config: AdamConfig) -> None:
        super().__init__()
        self.config, weights = config, network.weights.detach()
        self.register_buffer("momentum", torch.zeros_like(weights))
        self.register_buffer("velocity", torch.zeros_like(weights))
        self.register_buffer("steps", torch.zeros((), device=weights.device))
        self._one = torch.ones_like(self.steps)  # Faster to add than a Python number.
        self._tensors = [weights], [self.momentum], [self.velocity], [self.steps]
        self._settings: dict[str, Any] = {**asdict(config), "weight_decay": 0.0, "amsgrad": False, "maximize": False}

    def step(self, gradient: Tensor, lr: float | Tensor, scale: float | Tensor = 1.0) -> None:
        """Descend along `scale * gradient`, which may be overwritten. A tensor `scale` that is NaN skips the step."""
        weights, momentum, velocity, steps = self._tensors
        skips = scale.isnan().float() if isinstance(scale, Tensor) else None
        steps[0].add_(self._one if skips is None else self._one - skips)
        gradients = [gradient.mul_(scale)]
        torch._fused_adam_(weights, gradients, momentum, velocity, [], steps, lr=lr, found_inf=skips, **self._settings)


def norm_of(*gradients: Tensor) -> float:
    """The joint norm of flat gradients; not finite if any of them is not."""
    return math.sqrt(sum(gradient.dot(gradient).item() for gradient in gradients))


def clipped_step(steps: Sequence[tuple[Adam, Tensor, float]], max_norm: float) -> float:
    """Clip (optimiser, gradient, learning rate) triples together and step, if their norm is finite.

    Returns that norm.
    """
    return float(clipped_step_on_device(steps, max_norm))


def clipped_step_on_device(
    steps: Sequence[tuple[Adam, Tensor, float]], max_norm: float, last_norm: Tensor | None = None
) -> Tensor:
    """The same, without waiting for the device. After a `last_norm` that is not finite, it makes no step either."""
    norm = torch.stack([gradient.dot(gradient) for _, gradient, _ in steps]).double().sum().sqrt()
    norm = norm if last_norm is None else norm.where(last_norm < math.inf, last_norm)
    scale = (max_norm / (norm + 1e-6)).clamp_max(1).where(norm < math.inf, math.nan)
    for optimizer, gradient, lr in steps:
        optimizer.step(gradient, lr, scale)
    return norm

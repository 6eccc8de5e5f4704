"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

On networks this small it costs less than the gradient does, and it needs several times fewer steps than Adam.
"""

import math

import torch
from torch import Tensor, nn

from apg_bench.agent._symmetry import Mirror
from apg_bench.agent.network import Network
from apg_bench.config.schema import AdamConfig

MAX_SIDE = 512  # A larger matrix gets plain Adam, as do the vectors and a user's own module.
COVARIANCE_EVERY, COVARIANCE_KEEP, BASIS_EVERY, WARM_UP = 4, 0.97, 40, 20  # In steps, but for the share that is kept.
MAX_JUMP, NORM_KEEP = 2.0, 0.95  # A gradient is clipped to so many times the running norm.


class _Side(nn.Module):
    """The rows' side of a matrix, or the columns'."""

    covariance: Tensor
    basis: Tensor

    def __init__(self, size: int, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("covariance", like.new_zeros(size, size))
        self.register_buffer("basis", torch.eye(size, dtype=like.dtype, device=like.device))

    def renew(self) -> None:
        """The ridge keeps the solver converging where units are dead."""
        unit = self.covariance / (self.covariance.trace() + 1e-30)
        unit.diagonal().add_(1e-7)
        self.basis.copy_(torch.linalg.eigh(unit).eigenvectors)


class Soap(nn.Module):
    """Its steps do not depend on the gradients' scale: `eps` counts in units of their running norm."""

    momentum: Tensor  # Flat and rotated, like `velocity`.
    velocity: Tensor

    def __init__(self, network: Network, config: AdamConfig) -> None:
        super().__init__()
        self.config, self.steps, self.norm = config, 0, 0.0
        self._weights, architecture = network.weights.detach(), network.architecture
        self.register_buffer("momentum", torch.zeros_like(self._weights))
        self.register_buffer("velocity", torch.zeros_like(self._weights))
        self._direction = torch.zeros_like(self._weights)
        names = [name for name, _ in architecture.layers if max(architecture.shapes[name]) <= MAX_SIDE]
        names *= type(network) is Network
        sides = [[_Side(size, self._weights) for size in architecture.shapes[name]] for name in names]
        self.sides = nn.ModuleList(map(nn.ModuleList, sides))
        self._matrices = [
            (architecture.unpack(self._direction)[name], architecture.unpack(self.momentum)[name], left, right)
            for name, (left, right) in zip(names, sides, strict=True)
        ]

    def step(self, gradient: Tensor, lr: float, mirror: Mirror | None = None) -> float:
        """Returns the gradient's norm. No step is taken if that is zero or not finite.

        Weights that are symmetric under `mirror` stay so.
        """
        gradient = mirror.symmetric_part(gradient) if mirror else gradient
        norm, direction, (beta1, beta2) = (
            gradient.norm().item(),
            self._direction,
            (self.config.beta1, self.config.beta2),
        )
        if not 0 < norm < math.inf:
            return norm
        self.norm = NORM_KEEP * self.norm + (1 - NORM_KEEP) * min(norm, MAX_JUMP * self.norm) if self.steps else norm
        torch.mul(gradient, min(1, MAX_JUMP * self.norm / norm), out=direction)
        self._follow_covariances()
        self.steps += 1
        for matrix, _, left, right in self._matrices:
            torch.mm(left.basis.T @ matrix, right.basis, out=matrix)
        self.momentum.lerp_(direction, 1 - beta1)
        self.velocity.lerp_(direction.square(), 1 - beta2)
        deviation = (self.velocity / (1 - beta2**self.steps)).sqrt_().add_(self.config.eps * self.norm + 1e-30)
        torch.div(self.momentum, deviation, out=direction)
        for matrix, _, left, right in self._matrices:
            torch.mm(left.basis @ matrix, right.basis.T, out=matrix)
        direction = mirror.symmetric_part(direction) if mirror else direction
        self._weights.add_(direction, alpha=-lr * min(1, self.steps / WARM_UP) / (1 - beta1**self.steps))
        return norm

    def get_extra_state(self) -> tuple[int, float]:
        return self.steps, self.norm

    def set_extra_state(self, state: tuple[int, float]) -> None:
        self.steps, self.norm = state

    def _follow_covariances(self) -> None:
        is_early = self.steps < WARM_UP
        if self.steps % COVARIANCE_EVERY and not is_early:
            return
        for gradient, momentum, left, right in self._matrices:
            left.covariance.addmm_(gradient, gradient.T, beta=COVARIANCE_KEEP)
            right.covariance.addmm_(gradient.T, gradient, beta=COVARIANCE_KEEP)
            if self.steps % (COVARIANCE_EVERY if is_early else BASIS_EVERY) == 0:
                unrotated = left.basis @ momentum @ right.basis.T
                left.renew()
                right.renew()
                torch.mm(left.basis.T @ unrotated, right.basis, out=momentum)

"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

On networks this small it costs less than the gradient does, and it needs several times fewer steps than Adam.
On the CPU, kernels/soap.h makes the steps after the warm-up.
"""

import torch
from torch import Tensor, nn

from apg_bench.agent.network import Network
from apg_bench.agent.symmetry import Mirror
from apg_bench.config.schema import AdamConfig

MAX_SIDE = 512  # A larger matrix gets plain Adam, as do the vectors and a user's own module.
COVARIANCE_EVERY = 4  # Steps between updates of the covariances.
COVARIANCE_KEEP = 0.97  # Their decay at each update.
BASIS_EVERY = 40  # The fewest steps between two renewals of the eigenbases.
WARM_UP = 20  # Steps, in which the learning rate rises and the bases are renewed more often.
MAX_JUMP = 2.0  # A gradient is clipped to so many times the running norm.
NORM_KEEP = 0.95  # The running norm's decay at each step.


class _Side(nn.Module):
    """The rows' side of a matrix, or the columns'."""

    covariance: Tensor
    basis: Tensor

    def __init__(self, size: int, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("covariance", like.new_zeros(size, size))
        self.register_buffer("basis", torch.eye(size, dtype=like.dtype, device=like.device))

    def renew(self, covariance: Tensor) -> None:
        """Recomputes the eigenbasis from a covariance on the CPU. The ridge lets that converge where units are dead."""
        unit = covariance / (covariance.trace() + 1e-30)
        unit.diagonal().add_(1e-7)
        self.basis.copy_(torch.linalg.eigh(unit).eigenvectors, non_blocking=True)


class Soap(nn.Module):
    """Its steps do not depend on the gradients' scale: `eps` counts in units of their running norm."""

    momentum: Tensor  # Flat and rotated, like `velocity`.
    velocity: Tensor

    def __init__(self, network: Network, config: AdamConfig, rotates: bool = True) -> None:
        """Unless it `rotates`, it is Adam."""
        super().__init__()
        self.config, self.is_warm = config, False
        self.weights, architecture = network.weights.detach(), network.architecture
        self.steps, self.running_norm = self.weights.new_zeros(()), self.weights.new_zeros(())
        self.register_buffer("momentum", torch.zeros_like(self.weights))
        self.register_buffer("velocity", torch.zeros_like(self.weights))
        self._direction = torch.zeros_like(self.weights)
        self.step_sizes = torch.ones_like(self.weights)  # A factor on each weight's learning rate.
        names = [name for name, _ in architecture.layers if max(architecture.shapes[name]) <= MAX_SIDE]
        names *= rotates and type(network) is Network
        sides = [[_Side(size, self.weights) for size in architecture.shapes[name]] for name in names]
        self.sides = nn.ModuleList(map(nn.ModuleList, sides))
        self.offsets = [architecture.offset(name) for name in names]  # Of the rotated matrices.
        directions, momenta = architecture.unpack(self._direction), architecture.unpack(self.momentum)
        pairs = zip(names, sides, strict=True)
        self._matrices = [(directions[name], momenta[name], left, right) for name, (left, right) in pairs]

    def step(self, gradient: Tensor, lr: float, mirror: Mirror | None = None, index: int = 0) -> Tensor:
        """Returns the gradient's norm. No step is taken if that is zero or not finite.

        Weights that are symmetric under `mirror` stay so. `index` counts the steps of one descent.
        Once it `is_warm`, a step reads nothing from the device, and the caller sees to `renew_bases`.
        """
        gradient = mirror.symmetric_part(gradient) if mirror else gradient
        norm, direction, beta1, beta2 = gradient.norm(), self._direction, self.config.beta1, self.config.beta2
        counts = (norm / norm).nan_to_num_(0)  # 1 or 0.
        if not self.is_warm:
            if not counts:
                return norm
            self.running_norm.copy_(self.running_norm if (made := int(self.steps)) else norm)
            lr *= (made + 1) / WARM_UP
        self.running_norm.lerp_(norm.fmin(MAX_JUMP * self.running_norm), (1 - NORM_KEEP) * counts)
        torch.mul(gradient, (MAX_JUMP * self.running_norm / norm).clamp_max_(1), out=direction).nan_to_num_(0, 0, 0)
        if not self.is_warm or index % COVARIANCE_EVERY == 0:
            self._follow_covariances()
        if not self.is_warm:
            if made % COVARIANCE_EVERY == 0:
                self.renew_bases()
            self.is_warm = made + 1 == WARM_UP
        self.steps += counts
        for matrix, _, left, right in self._matrices:
            torch.mm(left.basis.T @ matrix, right.basis, out=matrix)
        self.momentum.lerp_(direction, 1 - beta1)
        self.velocity.lerp_(direction.square(), 1 - beta2)
        deviation = (self.velocity / (1 - beta2**self.steps)).sqrt_().add_(self.config.eps * self.running_norm + 1e-30)
        torch.div(self.momentum, deviation, out=direction)
        for matrix, _, left, right in self._matrices:
            torch.mm(left.basis @ matrix, right.basis.T, out=matrix)
        direction = mirror.symmetric_part(direction) if mirror else direction
        self.weights.addcmul_(direction.mul_(self.step_sizes), lr * counts / (beta1**self.steps - 1))
        return norm

    def renew_bases(self) -> None:
        """The eigenvectors are found on the CPU, since a GPU's solver would force a sync for each matrix."""
        if not self._matrices:
            return
        sides = [side for _, _, *both in self._matrices for side in both]
        unrotated = [left.basis @ momentum @ right.basis.T for _, momentum, left, right in self._matrices]
        covariances = torch.cat([side.covariance.flatten() for side in sides]).cpu()
        for side, covariance in zip(sides, covariances.split([side.basis.numel() for side in sides]), strict=True):
            side.renew(covariance.view(side.basis.shape))
        for (_, momentum, left, right), before in zip(self._matrices, unrotated, strict=True):
            torch.mm(left.basis.T @ before, right.basis, out=momentum)

    def get_extra_state(self) -> tuple[int, float]:
        return int(self.steps), float(self.running_norm)

    def set_extra_state(self, state: tuple[int, float]) -> None:
        self.steps.fill_(state[0])
        self.running_norm.fill_(state[1])
        self.is_warm = state[0] >= WARM_UP

    def _follow_covariances(self) -> None:
        for gradient, _, left, right in self._matrices:
            left.covariance.addmm_(gradient, gradient.T, beta=COVARIANCE_KEEP)
            right.covariance.addmm_(gradient.T, gradient, beta=COVARIANCE_KEEP)

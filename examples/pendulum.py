"""A task in PyTorch: Gymnasium's Pendulum-v1, made differentiable. State: angle (0 is up), spin."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import Positive
from apg_bench.tasks.base import Task, uniform, wrap
from apg_bench.tasks.canvas import BODY, INK, Canvas


@dataclass(frozen=True, kw_only=True)
class Pendulum(Task):
    gravity: float
    max_torque: Positive
    max_spin: Positive
    dt: Positive

    state_dim, obs_dim, action_dim = 2, 3, 1
    defines_success = False

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.stack([uniform(-math.pi, math.pi, (n,), generator), uniform(-1, 1, (n,), generator)], -1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        angle, spin = state.unbind(-1)
        torque = action[:, 0] * self.max_torque
        # Gymnasium scores the state before the step, so an action shows in the rewards that follow it.
        reward = -(wrap(angle).square() + 0.1 * spin.square() + 0.001 * torque.square())
        spin = spin + (1.5 * self.gravity * angle.sin() + 3 * torque) * self.dt
        spin = spin.clamp(-self.max_spin, self.max_spin)
        return (torch.stack([angle + spin * self.dt, spin], -1), reward, torch.zeros_like(reward, dtype=torch.bool))

    def observe(self, state: Tensor) -> Tensor:
        angle, spin = state.unbind(-1)
        return torch.stack([angle.cos(), angle.sin(), spin], -1)

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.look_at((0, 0), 1.2)
        canvas.line([(0, 0), (-math.sin(state[0]), math.cos(state[0]))], BODY, 40)
        canvas.disc((0, 0), 0.06, INK)

"""A point mass on a line, to be brought to a target. State: position, velocity, target."""

from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import NonNegative, Positive
from apg_bench.tasks.base import Task, uniform
from apg_bench.tasks.canvas import FAINT, GOAL, GOAL_AREA, Canvas


@dataclass(frozen=True, kw_only=True)
class PointMassSimple(Task):
    dt: Positive
    damping: NonNegative
    tolerance: Positive

    state_dim, obs_dim, action_dim = 3, 3, 1
    frames_per_second = 10

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        state = uniform(-1, 1, (n, 3), generator)
        return state * state.new_tensor([1, 0.25, 1])

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        position, velocity, target = state.unbind(-1)
        velocity = velocity + (action[:, 0] - self.damping * velocity) * self.dt
        position = position + velocity * self.dt
        error = position - target
        return torch.stack([position, velocity, target], -1), -error.square(), error.abs() < self.tolerance

    def draw(self, state: list[float], canvas: Canvas) -> None:
        position, velocity, target = state
        canvas.look_at((0, 0), 1.3)
        canvas.box((target, 0), self.tolerance, 0.2, GOAL_AREA)
        canvas.line([(-1.25, 0), (1.25, 0)], FAINT)
        canvas.line([(target, -0.2), (target, 0.2)], GOAL)
        canvas.disc((position, 0), 0.06)
        canvas.arrow((position, 0), (0.4 * velocity, 0))

"""A point mass on a line, to be brought to a target. State: position, velocity, target."""

from dataclasses import dataclass

import torch
import warp as wp
from torch import Tensor

from apg_bench.config.tasks import PointMassSimpleSettings
from apg_bench.tasks.base import Task, WarpStep, uniform
from apg_bench.tasks.canvas import FAINT, GOAL, GOAL_AREA, Canvas
from apg_bench.tasks.warp_task import vector


@dataclass(frozen=True, kw_only=True)
class PointMassSimple(PointMassSimpleSettings, Task):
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

    def warp_step(self) -> WarpStep:
        return WarpStep(_step, self.fill(Constants))

    def draw(self, state: list[float], canvas: Canvas) -> None:
        position, velocity, target = state
        canvas.look_at((0, 0), 1.3)
        canvas.box((target, 0), self.tolerance, 0.2, GOAL_AREA)
        canvas.line([(-1.25, 0), (1.25, 0)], FAINT)
        canvas.line([(target, -0.2), (target, 0.2)], GOAL)
        canvas.disc((position, 0), 0.06)
        canvas.arrow((position, 0), (0.4 * velocity, 0))


Action = vector(1)


@wp.struct
class Constants:
    dt: float
    damping: float
    tolerance: float


@wp.func
def _step(state: wp.vec3, action: Action, c: Constants) -> tuple[wp.vec3, float, bool]:
    velocity = state[1] + (action[0] - c.damping * state[1]) * c.dt
    position = state[0] + velocity * c.dt
    error = position - state[2]
    return wp.vec3(position, velocity, state[2]), -error * error, wp.abs(error) < c.tolerance

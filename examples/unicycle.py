"""A task in Warp: drive a unicycle to the origin. State: position (2), heading."""

import math
from dataclasses import dataclass

import torch
import warp as wp
from torch import Tensor

from apg_bench.config.fields import Positive
from apg_bench.tasks.base import WarpStep, uniform
from apg_bench.tasks.canvas import GOAL, Canvas
from apg_bench.tasks.warp_task import WarpTask


@wp.struct
class Constants:
    dt: float
    max_speed: float
    max_turn_rate: float
    tolerance: float


@wp.func
def step(state: wp.vec3, action: wp.vec2, c: Constants) -> tuple[wp.vec3, float, bool]:
    heading = state[2] + action[1] * c.max_turn_rate * c.dt
    position = state[0:2] + wp.vec2(wp.cos(heading), wp.sin(heading)) * (action[0] * c.max_speed * c.dt)
    distance = wp.length(position)
    return wp.vec3(position[0], position[1], heading), -distance, distance < c.tolerance


@wp.func
def observe(state: wp.vec3, c: Constants) -> wp.vec2:
    """The goal as the driver sees it: how far ahead, and how far to the left."""
    cos, sin = wp.cos(state[2]), wp.sin(state[2])
    return wp.vec2(-cos * state[0] - sin * state[1], sin * state[0] - cos * state[1])


@dataclass(frozen=True, kw_only=True)
class Unicycle(WarpTask):
    dt: Positive
    max_speed: Positive
    max_turn_rate: Positive
    tolerance: Positive

    state_dim, obs_dim, action_dim = 3, 2, 2

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.cat([uniform(-1, 1, (n, 2), generator), uniform(-math.pi, math.pi, (n, 1), generator)], -1)

    def warp_step(self) -> WarpStep:
        return WarpStep(step, self.fill(Constants), observe)

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.workspace(1.2)
        canvas.disc((0, 0), self.tolerance, GOAL)
        canvas.disc(state[:2], 0.05)
        canvas.arrow(state[:2], (0.2 * math.cos(state[2]), 0.2 * math.sin(state[2])))

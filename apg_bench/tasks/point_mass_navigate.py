"""A point mass in a plane, to be steered to a goal past two round obstacles.

State: position (2), velocity (2), goal (2), last action (2), then each obstacle's centre and radius (2 x 3).
"""

from dataclasses import dataclass

import torch
import warp as wp
from torch import Tensor

from apg_bench.config.tasks import PointMassNavigateSettings
from apg_bench.tasks import warp_math
from apg_bench.tasks.base import Task, WarpStep, bell, length, uniform
from apg_bench.tasks.canvas import FAINT, GOAL, GOAL_AREA, Canvas
from apg_bench.tasks.warp_task import vector

GOAL_CLEARANCE = 0.25


@dataclass(frozen=True, kw_only=True)
class PointMassNavigate(PointMassNavigateSettings, Task):
    state_dim, obs_dim, action_dim = 14, 14, 2

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        position = uniform(-0.6, 0.6, (n, 2), generator)
        goal = uniform(-0.7, 0.7, (n, 2), generator)
        centres = uniform(-0.8, 0.8, (n, 2, 2), generator)
        env, obstacle = (length(centres - goal[:, None]) <= GOAL_CLEARANCE).nonzero().T
        while len(env):
            redrawn = centres[env, obstacle] = uniform(-0.8, 0.8, (len(env), 2), generator)
            crowding = length(redrawn - goal[env]) <= GOAL_CLEARANCE
            env, obstacle = env[crowding], obstacle[crowding]
        obstacles = torch.cat([centres, uniform(0.08, 0.15, (n, 2, 1), generator)], -1)
        zeros = torch.zeros_like(position)
        return torch.cat([position, zeros, goal, zeros, obstacles.flatten(1)], -1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        position, velocity, goal, last_action, obstacles = state.split([2, 2, 2, 2, 6], -1)
        velocity = velocity * (1 - self.damping * self.dt) + action * (self.max_force / self.mass * self.dt)
        position = (position + velocity * self.dt).clamp(-self.bound, self.bound)

        distance = length(position - goal)
        circles = obstacles.unflatten(-1, (2, 3))
        depths = (circles[..., 2] - length(position[:, None] - circles[..., :2])).relu()
        reward = (
            -distance
            + self.bonus * bell(distance, self.bonus_width)
            - self.speed_cost * velocity.square().sum(-1)
            - self.action_rate_cost * (action - last_action).square().sum(-1)
            - self.obstacle_cost * depths.square().sum(-1)
        )
        return torch.cat([position, velocity, goal, action, obstacles], -1), reward, distance < self.tolerance

    def warp_step(self) -> WarpStep:
        return WarpStep(_step, self.fill(Constants))

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.workspace(self.bound)
        for x, y, radius in (state[8:11], state[11:14]):
            canvas.disc((x, y), radius, FAINT)
        canvas.disc(state[4:6], 0.08, GOAL_AREA)
        canvas.disc(state[4:6], self.tolerance, GOAL)
        canvas.disc(state[0:2], 0.045)
        canvas.arrow(state[0:2], (0.2 * state[2], 0.2 * state[3]))


State = vector(14)


@wp.struct
class Constants:
    dt: float
    mass: float
    damping: float
    max_force: float
    bound: float
    bonus: float
    bonus_width: float
    speed_cost: float
    action_rate_cost: float
    obstacle_cost: float
    tolerance: float


@wp.func
def _overlap(position: wp.vec2, circle: wp.vec3) -> float:
    depth = wp.max(circle[2] - wp.length(position - circle[0:2]), 0.0)
    return depth * depth


@wp.func
def _step(state: State, action: wp.vec2, c: Constants) -> tuple[State, float, bool]:
    velocity = state[2:4] * (1.0 - c.damping * c.dt) + action * (c.max_force / c.mass * c.dt)
    position = warp_math.confine(state[0:2] + velocity * c.dt, c.bound)

    distance = wp.length(position - state[4:6])
    reward = (
        -distance
        + c.bonus * warp_math.bell(distance, c.bonus_width)
        - c.speed_cost * wp.length_sq(velocity)
        - c.action_rate_cost * wp.length_sq(action - state[6:8])
        - c.obstacle_cost * (_overlap(position, state[8:11]) + _overlap(position, state[11:14]))
    )
    after = State(state)
    after[0:2] = position
    after[2:4] = velocity
    after[6:8] = action
    return after, reward, distance < c.tolerance

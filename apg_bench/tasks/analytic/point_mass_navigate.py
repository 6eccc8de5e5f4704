"""A point mass in a plane, to be steered to a goal past two round obstacles.

State: position (2), velocity (2), goal (2), last action (2), then each obstacle's centre and radius (2 x 3).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import NonNegative, Positive
from apg_bench.tasks.base import Task, bell, length, uniform
from apg_bench.tasks.canvas import FAINT, GOAL, GOAL_AREA, Canvas

GOAL_CLEARANCE = 0.25


@dataclass(frozen=True, kw_only=True)
class PointMassNavigate(Task):
    dt: Positive
    mass: Positive
    damping: NonNegative
    max_force: Positive
    bound: Positive
    bonus: NonNegative
    bonus_width: Positive
    action_rate_cost: NonNegative
    tolerance: Positive
    speed_cost: NonNegative
    obstacle_cost: NonNegative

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

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.workspace(self.bound)
        for x, y, radius in (state[8:11], state[11:14]):
            canvas.disc((x, y), radius, FAINT)
        canvas.disc(state[4:6], 0.08, GOAL_AREA)
        canvas.disc(state[4:6], self.tolerance, GOAL)
        canvas.disc(state[0:2], 0.045)
        canvas.arrow(state[0:2], (0.2 * state[2], 0.2 * state[3]))

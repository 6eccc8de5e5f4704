"""A T-shaped block, to be brought to a goal pose by a force and a torque.

State: pose (x, y, angle), goal pose (3), velocity (2), angular velocity, and the unobserved last action (3).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import NonNegative, Positive
from apg_bench.tasks.analytic.t_block import draw_block
from apg_bench.tasks.base import Task, bell, length, uniform, wrap
from apg_bench.tasks.canvas import BODY, GOAL_AREA, Canvas


@dataclass(frozen=True, kw_only=True)
class PushT(Task):
    dt: Positive
    mass: Positive
    damping: NonNegative
    max_force: Positive
    bound: Positive
    bonus: NonNegative
    bonus_width: Positive
    action_rate_cost: NonNegative
    tolerance: Positive
    inertia: Positive
    angular_damping: NonNegative
    max_torque: Positive
    angle_cost: NonNegative
    angle_tolerance: Positive

    state_dim, obs_dim, action_dim = 12, 9, 3

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        poses = uniform(-1, 1, (n, 6), generator)
        return torch.cat([poses * poses.new_tensor([0.15, 0.15, math.pi] * 2), torch.zeros_like(poses)], -1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        position, angle, goal, goal_angle, velocity, omega, last_action = state.split([2, 1, 2, 1, 2, 1, 3], -1)
        force, torque = action[:, :2] * self.max_force, action[:, 2:] * self.max_torque
        velocity = velocity * (1 - self.damping * self.dt) + force * (self.dt / self.mass)
        omega = omega * (1 - self.angular_damping * self.dt) + torque * (self.dt / self.inertia)
        position = (position + velocity * self.dt).clamp(-self.bound, self.bound)
        angle = wrap(angle + omega * self.dt)

        distance, turn = length(position - goal), wrap(angle - goal_angle)[:, 0].abs()
        reward = (
            -distance
            + self.bonus * bell(distance, self.bonus_width)
            - self.angle_cost * turn
            - self.action_rate_cost * (action - last_action).square().sum(-1)
        )
        success = (distance < self.tolerance) & (turn < self.angle_tolerance)
        return torch.cat([position, angle, goal, goal_angle, velocity, omega, action], -1), reward, success

    def observe(self, state: Tensor) -> Tensor:
        return state[:, :9]

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.workspace(self.bound, margin=0.02)
        draw_block(canvas, state[3:6], GOAL_AREA)
        draw_block(canvas, state[0:3], BODY)
        canvas.arrow(state[0:2], (0.04 * state[6], 0.04 * state[7]))

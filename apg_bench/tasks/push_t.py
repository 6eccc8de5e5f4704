"""A T-shaped block, to be brought to a goal pose by a force and a torque.

State: pose (x, y, angle), goal pose (3), velocity (2), spin, and the last action (3), which is not observed.
"""

import math
from dataclasses import dataclass

import torch
import warp as wp
from torch import Tensor

from apg_bench.config.tasks import PushTSettings
from apg_bench.tasks import warp_math
from apg_bench.tasks.base import Task, WarpStep, bell, length, uniform, wrap
from apg_bench.tasks.canvas import BODY, GOAL_AREA, Canvas
from apg_bench.tasks.t_block import draw_block
from apg_bench.tasks.warp_task import vector


@dataclass(frozen=True, kw_only=True)
class PushT(PushTSettings, Task):
    state_dim, obs_dim, action_dim = 12, 9, 3

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        poses = uniform(-1, 1, (n, 6), generator)
        return torch.cat([poses * poses.new_tensor([0.15, 0.15, math.pi] * 2), torch.zeros_like(poses)], -1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        position, angle, goal, goal_angle, velocity, spin, last_action = state.split([2, 1, 2, 1, 2, 1, 3], -1)
        force, torque = action[:, :2] * self.max_force, action[:, 2:] * self.max_torque
        velocity = velocity * (1 - self.damping * self.dt) + force * (self.dt / self.mass)
        spin = spin * (1 - self.angular_damping * self.dt) + torque * (self.dt / self.inertia)
        position = (position + velocity * self.dt).clamp(-self.bound, self.bound)
        angle = wrap(angle + spin * self.dt)

        distance, turn = length(position - goal), wrap(angle - goal_angle)[:, 0].abs()
        reward = (
            -distance
            + self.bonus * bell(distance, self.bonus_width)
            - self.angle_cost * turn
            - self.action_rate_cost * (action - last_action).square().sum(-1)
        )
        success = (distance < self.tolerance) & (turn < self.angle_tolerance)
        return torch.cat([position, angle, goal, goal_angle, velocity, spin, action], -1), reward, success

    def observe(self, state: Tensor) -> Tensor:
        return state[:, :9]

    def warp_step(self) -> WarpStep:
        return WarpStep(_step, self.fill(Constants), _observe)

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.workspace(self.bound, margin=0.02)
        draw_block(canvas, state[3:6], GOAL_AREA)
        draw_block(canvas, state[0:3], BODY)
        canvas.arrow(state[0:2], (0.04 * state[6], 0.04 * state[7]))


State, Obs = vector(12), vector(9)


@wp.struct
class Constants:
    dt: float
    mass: float
    inertia: float
    damping: float
    angular_damping: float
    max_force: float
    max_torque: float
    bound: float
    bonus: float
    bonus_width: float
    angle_cost: float
    action_rate_cost: float
    tolerance: float
    angle_tolerance: float


@wp.func
def _step(state: State, action: wp.vec3, c: Constants) -> tuple[State, float, bool]:
    velocity = state[6:8] * (1.0 - c.damping * c.dt) + action[0:2] * c.max_force * (c.dt / c.mass)
    spin = state[8] * (1.0 - c.angular_damping * c.dt) + action[2] * c.max_torque * (c.dt / c.inertia)
    position = warp_math.confine(state[0:2] + velocity * c.dt, c.bound)
    angle = warp_math.wrap(state[2] + spin * c.dt)

    distance = wp.length(position - state[3:5])
    turn = wp.abs(warp_math.wrap(angle - state[5]))
    reward = (
        -distance
        + c.bonus * warp_math.bell(distance, c.bonus_width)
        - c.angle_cost * turn
        - c.action_rate_cost * wp.length_sq(action - state[9:12])
    )
    after = State(state)
    after[0:2] = position
    after[2] = angle
    after[6:8] = velocity
    after[8] = spin
    after[9:12] = action
    return after, reward, distance < c.tolerance and turn < c.angle_tolerance


@wp.func
def _observe(state: State, c: Constants) -> Obs:
    return state[0:9]

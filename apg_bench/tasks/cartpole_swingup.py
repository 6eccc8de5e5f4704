"""A pole hangs from a cart, to be swung up and balanced.

State: cart position, pole angle (0 is upright), their velocities, and the steps for which it has balanced.
"""

import math
from dataclasses import dataclass

import torch
import warp as wp
from torch import Tensor

from apg_bench.config.tasks import CartpoleSwingupSettings
from apg_bench.tasks import warp_math
from apg_bench.tasks.base import Task, WarpStep, uniform, wrap
from apg_bench.tasks.canvas import ACCENT, FAINT, GOAL_AREA, Canvas, placed
from apg_bench.tasks.warp_task import vector

SUBSTEPS = 2
GRAVITY = 9.81


@dataclass(frozen=True, kw_only=True)
class CartpoleSwingup(CartpoleSwingupSettings, Task):
    state_dim, obs_dim, action_dim = 5, 5, 1
    frames_per_second = 20

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        state = uniform(-0.5, 0.5, (n, 5), generator)
        return state * state.new_tensor([1, 1, 1, 1, 0]) + state.new_tensor([0, math.pi, 0, 0, 0])

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        from apg_bench.robots.newton_cartpole import newton_cartpoles  # Takes seconds to import.

        forces = torch.nn.functional.pad(action * self.max_force, (0, 1))
        simulator = newton_cartpoles(self, SUBSTEPS, len(state), state.device)
        positions, velocities = simulator.step(state[:, 0:2], state[:, 2:4], forces)
        position, angle = positions[:, 0], wrap(positions[:, 1])
        speed, spin = velocities.unbind(-1)

        reward = (
            -angle.square()
            - self.position_cost * position.square()
            - self.speed_cost * speed.square()
            - self.spin_cost * spin.square()
        )
        upright = (angle.abs() < self.angle_tolerance) & (position.abs() < self.position_tolerance)
        balanced = torch.where(upright, state[:, 4].floor() + 1, 0)
        return (torch.stack([position, angle, speed, spin, balanced], -1), reward, balanced >= self.balance_steps)

    def observe(self, state: Tensor) -> Tensor:
        position, angle, speed, spin, _ = state.unbind(-1)
        return torch.stack([position, angle.cos(), angle.sin(), speed, spin], -1)

    def warp_step(self) -> WarpStep:
        return WarpStep(_step, self.fill(Constants), _observe)

    def draw(self, state: list[float], canvas: Canvas) -> None:
        cart, reach = (state[0], 0.0), self.position_tolerance
        canvas.look_at((0, 0), reach + 0.6)
        canvas.line([(-2 * reach, 0), (2 * reach, 0)], FAINT)
        canvas.line([(-reach, 0), (reach, 0)], GOAL_AREA, 16)
        canvas.box(cart, 0.25, 0.13)
        canvas.line(placed([(0, 0), (0, self.pole_length)], cart, -state[1]), ACCENT, 16)


State, Action = vector(5), vector(1)


@wp.struct
class Constants:
    dt: float
    cart_mass: float
    pole_mass: float
    pole_length: float
    max_force: float
    position_cost: float
    speed_cost: float
    spin_cost: float
    angle_tolerance: float
    position_tolerance: float
    balance_steps: float


@wp.func
def _accelerations(angle: float, spin: float, force: float, c: Constants) -> wp.vec2:
    """The closed form of what Newton's solver computes for this model."""
    lever = 0.5 * c.pole_mass * c.pole_length
    mass, inertia = c.cart_mass + c.pole_mass, c.pole_mass * c.pole_length * c.pole_length / 3.0
    coupling = lever * wp.cos(angle)
    push, torque = force + lever * spin * spin * wp.sin(angle), lever * GRAVITY * wp.sin(angle)
    determinant = mass * inertia - coupling * coupling
    return wp.vec2(inertia * push - coupling * torque, mass * torque - coupling * push) / determinant


@wp.func
def _step(state: State, action: Action, c: Constants) -> tuple[State, float, bool]:
    h = c.dt / float(SUBSTEPS)
    positions, velocities = state[0:2], state[2:4]
    for _ in range(SUBSTEPS):
        velocities = velocities + _accelerations(positions[1], velocities[1], action[0] * c.max_force, c) * h
        positions = positions + velocities * h
    position, angle = positions[0], warp_math.wrap(positions[1])
    speed, spin = velocities[0], velocities[1]

    reward = (
        -angle * angle
        - c.position_cost * position * position
        - c.speed_cost * speed * speed
        - c.spin_cost * spin * spin
    )
    upright = wp.abs(angle) < c.angle_tolerance and wp.abs(position) < c.position_tolerance
    balanced = wp.where(upright, wp.floor(state[4]) + 1.0, 0.0)
    return State(position, angle, speed, spin, balanced), reward, balanced >= c.balance_steps


@wp.func
def _observe(state: State, c: Constants) -> State:
    return State(state[0], wp.cos(state[1]), wp.sin(state[1]), state[2], state[3])

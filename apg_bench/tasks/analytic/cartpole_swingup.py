"""A pole hangs from a cart, to be swung up and balanced.

State: cart position, pole angle (0 is upright), their velocities, and the steps for which it has balanced.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import Count, NonNegative, Positive
from apg_bench.tasks.base import Task, uniform, wrap
from apg_bench.tasks.canvas import ACCENT, FAINT, GOAL_AREA, Canvas, placed

SUBSTEPS = 2
GRAVITY = 9.81


@dataclass(frozen=True, kw_only=True)
class CartpoleSwingup(Task):
    dt: Positive
    cart_mass: Positive
    pole_mass: Positive
    pole_length: Positive
    max_force: Positive
    position_cost: NonNegative
    speed_cost: NonNegative
    spin_cost: NonNegative
    angle_tolerance: Positive
    position_tolerance: Positive
    balance_steps: Count

    state_dim, obs_dim, action_dim = 5, 5, 1
    frames_per_second, supports_float64 = 20, False

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        state = uniform(-0.5, 0.5, (n, 5), generator)
        return state * state.new_tensor([1, 1, 1, 1, 0]) + state.new_tensor([0, math.pi, 0, 0, 0])

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        simulate = self._simulate_in_newton if self.is_oracle else self._simulate
        positions, velocities = simulate(state[:, 0:2], state[:, 2:4], action[:, 0] * self.max_force)
        position, angle = positions[:, 0], wrap(positions[:, 1])
        speed, omega = velocities.unbind(-1)  # The cart's speed, and the pole's angular velocity.

        reward = (
            -angle.square()
            - self.position_cost * position.square()
            - self.speed_cost * speed.square()
            - self.spin_cost * omega.square()
        )
        upright = (angle.abs() < self.angle_tolerance) & (position.abs() < self.position_tolerance)
        balanced = torch.where(upright, state[:, 4].floor() + 1, 0)
        return (torch.stack([position, angle, speed, omega, balanced], -1), reward, balanced >= self.balance_steps)

    def observe(self, state: Tensor) -> Tensor:
        position, angle, speed, omega, _ = state.unbind(-1)
        return torch.stack([position, angle.cos(), angle.sin(), speed, omega], -1)

    def draw(self, state: list[float], canvas: Canvas) -> None:
        cart, reach = (state[0], 0.0), self.position_tolerance
        canvas.look_at((0, 0), reach + 0.6)
        canvas.line([(-2 * reach, 0), (2 * reach, 0)], FAINT)
        canvas.line([(-reach, 0), (reach, 0)], GOAL_AREA, 16)
        canvas.box(cart, 0.25, 0.13)
        canvas.line(placed([(0, 0), (0, self.pole_length)], cart, -state[1]), ACCENT, 16)

    def _simulate(self, positions: Tensor, velocities: Tensor, force: Tensor) -> tuple[Tensor, Tensor]:
        """The closed form of what Newton's solver computes. Each pair is [n, 2]: the rail, the hinge."""
        h, lever = self.dt / SUBSTEPS, self.pole_mass * self.pole_length / 2
        mass, inertia = self.cart_mass + self.pole_mass, self.pole_mass * self.pole_length**2 / 3
        for _ in range(SUBSTEPS):
            coupling, lean = lever * positions[:, 1].cos(), lever * positions[:, 1].sin()
            push, torque = force + lean * velocities[:, 1].square(), lean * GRAVITY
            adjugate = torch.stack([inertia * push - coupling * torque, mass * torque - coupling * push], -1)
            velocities = velocities + adjugate * (h / (mass * inertia - coupling.square()))[:, None]
            positions = positions + velocities * h
        return positions, velocities

    def _simulate_in_newton(self, positions: Tensor, velocities: Tensor, force: Tensor) -> tuple[Tensor, Tensor]:
        from apg_bench.tasks.analytic.newton_cartpole import newton_cartpoles  # Takes seconds to import.

        forces = torch.stack([force, torch.zeros_like(force)], -1)
        return newton_cartpoles(self, SUBSTEPS, len(force), force.device).step(positions, velocities, forces)

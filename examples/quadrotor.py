"""A quadrotor that is to hover at the origin, in gusts, with a mass that differs from episode to episode.

State: position (3), velocity (3), orientation as a wxyz quaternion (4), spin in the body's frame (3), and the mass.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from apg_bench.config.fields import Count, Fraction, NonNegative, Positive
from apg_bench.tasks.base import Step, Task, length, repeat, uniform
from apg_bench.tasks.canvas import BODY, GOAL, Canvas

GRAVITY = 9.81
# What each rotor's thrust adds to the torque about x, y and z, in arm lengths.
TORQUES = [[0.7, -0.7, 0.2], [0.7, 0.7, -0.2], [-0.7, 0.7, 0.2], [-0.7, -0.7, -0.2]]


@dataclass(frozen=True, kw_only=True)
class Quadrotor(Task):
    dt: Positive
    substeps: Count
    mass: Positive
    mass_spread: Fraction
    inertia: tuple[float, float, float]
    arm: Positive
    gust: NonNegative
    bound: Positive
    tolerance: Positive

    state_dim, obs_dim, action_dim, noise_dim = 14, 13, 4, 3

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        position, tilt = uniform(-1, 1, (n, 3), generator), uniform(-0.2, 0.2, (n, 3), generator)
        orientation, still = F.normalize(F.pad(tilt, (1, 0), value=1.0), dim=-1), torch.zeros_like(position)
        # Domain randomisation: the mass is drawn here, rides along in the state, and is not observed.
        mass = self.mass * (1 + uniform(-self.mass_spread, self.mass_spread, (n, 1), generator))
        return torch.cat([position, still, orientation, still, mass], -1)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        *motion, mass = state.split([3, 3, 4, 3, 1], -1)
        thrusts = (1 + action) * (self.mass * GRAVITY / 4)
        torque, inertia = thrusts @ action.new_tensor(TORQUES) * self.arm, action.new_tensor(self.inertia)
        h = self.dt / self.substeps

        def substep(position: Tensor, velocity: Tensor, orientation: Tensor, spin: Tensor) -> tuple[Tensor, ...]:
            force = _upward(orientation) * thrusts.sum(-1, keepdim=True) + self.gust * noise
            velocity = velocity + h * (force / mass - action.new_tensor([0, 0, GRAVITY]))
            spin = spin + h * (torque - torch.linalg.cross(spin, inertia * spin)) / inertia
            w, axis = orientation.split([1, 3], -1)
            turning = torch.cat([-(axis * spin).sum(-1, keepdim=True), w * spin + torch.linalg.cross(axis, spin)], -1)
            return position + h * velocity, velocity, F.normalize(orientation + h / 2 * turning, dim=-1), spin

        position, velocity, orientation, spin = repeat(substep, self.substeps, *motion)
        distance = length(position)
        # It stays positive in the arena, so ending an episode early never pays.
        reward = (
            2 * self.bound - distance - 0.1 * length(velocity) - 0.05 * length(spin) - 0.05 * action.square().sum(-1)
        )
        return Step(
            torch.cat([position, velocity, orientation, spin, mass], -1),
            reward,
            success=distance < self.tolerance,
            failure=distance > self.bound,
            metrics={"distance": distance},
        )

    def observe(self, state: Tensor) -> Tensor:
        return state[:, :13]

    def draw(self, state: list[float], canvas: Canvas) -> None:
        (x, _, z), (lean, _, up) = state[:3], _upward(torch.tensor([state[6:10]]))[0].tolist()
        canvas.look_at((0, 0), 1.5)
        canvas.disc((0, 0), self.tolerance, GOAL)
        canvas.line([(x - self.arm * up, z + self.arm * lean), (x + self.arm * up, z - self.arm * lean)], BODY, 14)


def _upward(orientation: Tensor) -> Tensor:
    """The body's z axis [n, 3], in the world."""
    w, x, y, z = orientation.unbind(-1)
    return torch.stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)], -1)

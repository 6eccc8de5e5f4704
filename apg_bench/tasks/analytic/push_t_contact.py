"""A round pusher moves a T on a table to the origin, only through contact and friction.

State: the block's pose (x, y, angle), velocity (2) and angular velocity; the pusher's position (2) and velocity (2).
The action is the velocity that the pusher's servo aims for.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import NonNegative, Positive
from apg_bench.errors import UserError
from apg_bench.tasks.analytic.t_block import BAR_HALF, BAR_Y, STEM_HALF, STEM_Y, draw_block
from apg_bench.tasks.base import Task, length, repeat, uniform, wrap
from apg_bench.tasks.canvas import ACCENT, BODY, GOAL_AREA, Canvas

SUBSTEPS = 16
GRAVITY = 9.81
CREEP_SPEED = 0.01  # Below this sliding speed, table friction fades to zero.
BLOCK_RADIUS = 0.085  # Every point of the T is this close to its centre.
BAR = *BAR_HALF, BAR_Y  # Half width, half height, and the centre's y.
STEM = *STEM_HALF, STEM_Y


@dataclass(frozen=True, kw_only=True)
class PushTContact(Task):
    dt: Positive
    stiffness: Positive
    contact_damping: NonNegative
    contact_friction: NonNegative
    table_friction: NonNegative
    mass: Positive
    inertia: Positive
    pusher_mass: Positive
    pusher_radius: Positive
    pusher_speed: Positive
    pusher_gain: Positive
    max_start_distance: Positive
    max_start_angle: NonNegative
    distance_cost: NonNegative
    angle_cost: NonNegative
    reach_cost: NonNegative
    tolerance: Positive
    angle_tolerance: Positive

    state_dim, obs_dim, action_dim = 10, 13, 2
    frames_per_second, substeps = 30, SUBSTEPS

    @property
    def contact_mass(self) -> float:
        """The least effective mass that a contact meets: at the tip of the stem."""
        return 1 / (1 / self.pusher_mass + 1 / self.mass + BLOCK_RADIUS**2 / self.inertia)

    def __post_init__(self) -> None:
        limit = self.contact_mass / (self.dt / SUBSTEPS) ** 2
        if self.stiffness > limit:
            raise UserError(
                f"env.stiffness={self.stiffness:g}: above {limit:.0f} the contact is unstable "
                "at this time step; lower it, or lower env.dt"
            )

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        def polar(radius: Tensor | float, heading: Tensor) -> Tensor:
            return radius * torch.cat([heading.cos(), heading.sin()], -1)

        heading = uniform(-math.pi, math.pi, (n, 1), generator)
        block = polar(self.max_start_distance * uniform(0.5, 1, (n, 1), generator), heading)
        angle = uniform(-self.max_start_angle, self.max_start_angle, (n, 1), generator)
        # The pusher starts clear of the block, on the half that faces away from the goal.
        bearing = heading + uniform(-math.pi / 2, math.pi / 2, (n, 1), generator)
        pusher = block + polar(BLOCK_RADIUS + self.pusher_radius, bearing)
        return torch.cat([block, angle, block.new_zeros(n, 3), pusher, block.new_zeros(n, 2)], -1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        command = action * self.pusher_speed
        after = repeat(lambda current: self._substep(current, command), SUBSTEPS, state)
        distance, turn = length(after[:, 0:2]), wrap(after[:, 2]).abs()
        centre = _turned(after[:, 6:8] - after[:, 0:2], -after[:, 2:3])
        gap = _surfaces(centre)[1].amin((1, 2)) - self.pusher_radius
        reward = -self.distance_cost * distance - self.angle_cost * turn - self.reach_cost * gap.relu()
        return after, reward, (distance < self.tolerance) & (turn < self.angle_tolerance)

    def observe(self, state: Tensor) -> Tensor:
        block, angle, motion, pusher, pusher_velocity = state.split([2, 1, 3, 2, 2], -1)
        offset = pusher - block
        parts = [block, angle.cos(), angle.sin(), motion, offset, _turned(offset, -angle), pusher_velocity]
        return torch.cat(parts, -1)

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.look_at((0, 0), 0.24)
        draw_block(canvas, (0, 0, 0), GOAL_AREA)
        draw_block(canvas, state[0:3], BODY)
        canvas.disc(state[6:8], self.pusher_radius, ACCENT)

    def _substep(self, state: Tensor, command: Tensor) -> Tensor:
        h = self.dt / SUBSTEPS
        block, angle, velocity, omega, pusher, pusher_velocity = state.split([2, 1, 2, 1, 2, 2], -1)
        centre, slip = _turned(pusher - block, -angle), _turned(pusher_velocity - velocity, -angle)
        local_force, moment = self._contact(centre, slip, omega)
        force = _turned(local_force, angle)

        # Table friction and the servo are implicit, so they only ever take energy out of the motion they damp.
        velocity, omega = velocity - force * (h / self.mass), omega - moment * (h / self.inertia)
        sliding = (_dot(velocity, velocity) + omega.square() * (self.inertia / self.mass) + CREEP_SPEED**2).sqrt()
        kept = sliding / (sliding + h * self.table_friction * GRAVITY)
        velocity, omega = velocity * kept, omega * kept
        pushed = pusher_velocity + force * (h / self.pusher_mass) + command * (self.pusher_gain * h)
        pusher_velocity = pushed * (1 / (1 + self.pusher_gain * h))
        block, angle, pusher = block + velocity * h, angle + omega * h, pusher + pusher_velocity * h
        return torch.cat([block, angle, velocity, omega, pusher, pusher_velocity], -1)

    def _contact(self, centre: Tensor, velocity: Tensor, omega: Tensor) -> tuple[Tensor, Tensor]:
        """The block's force [n, 2] on the pusher, and its moment [n, 1] about its centre, in the block's frame."""
        normal, distance = _surfaces(centre)
        depth, arm = (self.pusher_radius - distance).relu(), centre[:, None] - normal * distance
        slip = velocity[:, None] - _left(arm) * omega[:, None]
        # A spring and a damper that never pull. The damper grows with depth, so the force starts from zero.
        # Damping and sticking are capped at what stops the relative motion in a substep: more would add energy.
        stopping = self.contact_mass / (2 * self.dt / SUBSTEPS)
        damping = (self.contact_damping * self.stiffness * depth).clamp_max(stopping)
        push = (self.stiffness * depth - damping * _dot(slip, normal)).relu()
        grip = self.contact_friction * push
        force = normal * push - _left(normal) * (stopping * _dot(slip, _left(normal))).clamp(-grip, grip)
        return force.sum(1), _dot(_left(arm), force).sum(1)


def _surfaces(point: Tensor) -> tuple[Tensor, Tensor]:
    """The outward normals [n, box, 2] and signed distances [n, box, 1] of the bar and the stem, from points [n, 2]."""
    boxes = point.new_tensor([BAR, STEM])
    local = torch.stack([point[:, :1].expand(-1, 2), point[:, 1:] - boxes[:, 2]], -1)
    side = 1 - 2 * (local < 0).to(local.dtype)
    beyond = local * side - boxes[:, :2]
    x, y = beyond.split(1, -1)
    at_corner, at_side = (x > 0) & (y > 0), x > y
    corner = torch.where(at_corner, _dot(beyond, beyond), 1).sqrt()
    face = torch.cat([at_side, ~at_side], -1).to(local.dtype)
    normal = torch.where(at_corner, beyond * corner.reciprocal(), face) * side
    return normal, torch.where(at_corner, corner, torch.where(at_side, x, y))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _left(vectors: Tensor) -> Tensor:
    return torch.stack([-vectors[..., 1], vectors[..., 0]], -1)


def _turned(vectors: Tensor, angle: Tensor) -> Tensor:
    return vectors * angle.cos() + _left(vectors) * angle.sin()

"""A round pusher moves a T on a table to the origin, only through contact and friction.

State: the block's pose (x, y, angle), velocity (2) and spin; the pusher's position (2) and velocity (2).
The action is the velocity that the pusher's servo aims for.
"""

import math
from dataclasses import dataclass

import torch
import warp as wp
from torch import Tensor

from apg_bench.config.tasks import PushTContactSettings
from apg_bench.tasks import warp_math
from apg_bench.tasks.base import WarpStep, uniform
from apg_bench.tasks.canvas import ACCENT, BODY, GOAL_AREA, Canvas
from apg_bench.tasks.t_block import BAR_HALF, BAR_Y, STEM_HALF, STEM_Y, draw_block
from apg_bench.tasks.warp_task import WarpTask, vector

SUBSTEPS = PushTContactSettings.substeps
GRAVITY = 9.81
CREEP_SPEED = 0.01  # Below this sliding speed, table friction fades to zero.
BLOCK_RADIUS = 0.085  # Every point of the T is this close to its centre.
BAR, STEM = wp.vec3(*BAR_HALF, BAR_Y), wp.vec3(*STEM_HALF, STEM_Y)


@dataclass(frozen=True, kw_only=True)
class PushTContact(PushTContactSettings, WarpTask):
    state_dim, obs_dim, action_dim = 10, 13, 2
    frames_per_second = 30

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

    def warp_step(self) -> WarpStep:
        return WarpStep(_step, self.fill(Constants, substep=self.dt / SUBSTEPS), _observe)

    def draw(self, state: list[float], canvas: Canvas) -> None:
        canvas.look_at((0, 0), 0.24)
        draw_block(canvas, (0, 0, 0), GOAL_AREA)
        draw_block(canvas, state[0:3], BODY)
        canvas.disc(state[6:8], self.pusher_radius, ACCENT)


State, Obs = vector(10), vector(13)


@wp.struct
class Constants:
    substep: float
    stiffness: float
    contact_damping: float
    contact_friction: float
    contact_mass: float
    table_friction: float
    mass: float
    inertia: float
    pusher_mass: float
    pusher_radius: float
    pusher_speed: float
    pusher_gain: float
    distance_cost: float
    angle_cost: float
    reach_cost: float
    tolerance: float
    angle_tolerance: float


@wp.func
def _left(v: wp.vec2) -> wp.vec2:
    return wp.vec2(-v[1], v[0])


@wp.func
def _turned(v: wp.vec2, cos: float, sin: float) -> wp.vec2:
    return v * cos + _left(v) * sin


@wp.func
def _surface(point: wp.vec2, box: wp.vec3) -> wp.vec3:
    """The outward normal (2) and signed distance of a box (half width, half height, centre y)."""
    local = wp.vec2(point[0], point[1] - box[2])
    side = wp.vec2(wp.sign(local[0]), wp.sign(local[1]))
    beyond = wp.cw_mul(local, side) - box[0:2]
    if beyond[0] > 0.0 and beyond[1] > 0.0:
        corner = wp.cw_mul(wp.normalize(beyond), side)
        return wp.vec3(corner[0], corner[1], wp.length(beyond))
    if beyond[0] > beyond[1]:
        return wp.vec3(side[0], 0.0, beyond[0])
    return wp.vec3(0.0, side[1], beyond[1])


@wp.func
def _contact(centre: wp.vec2, velocity: wp.vec2, spin: float, box: wp.vec3, c: Constants) -> wp.vec3:
    """A box's force (2) on the pusher, and its moment about the block's centre, in the block's frame."""
    surface = _surface(centre, box)
    depth = c.pusher_radius - surface[2]
    if depth <= 0.0:
        return wp.vec3()
    normal = surface[0:2]
    arm = centre - normal * surface[2]
    slip = velocity - _left(arm) * spin
    # A spring and a damper that never pull. The damper grows with depth, so the force starts from zero.
    # Damping and sticking are capped at what stops the relative motion in a substep: more would add energy.
    stopping = 0.5 * c.contact_mass / c.substep
    damping = wp.min(c.contact_damping * c.stiffness * depth, stopping)
    push = wp.max(c.stiffness * depth - damping * wp.dot(slip, normal), 0.0)
    grip = c.contact_friction * push
    force = normal * push - _left(normal) * wp.clamp(stopping * wp.dot(slip, _left(normal)), -grip, grip)
    return wp.vec3(force[0], force[1], wp.dot(_left(arm), force))


@wp.func
def _substep(state: State, command: wp.vec2, c: Constants) -> State:
    h = c.substep
    cos, sin = wp.cos(state[2]), wp.sin(state[2])
    centre = _turned(state[6:8] - state[0:2], cos, -sin)
    relative = _turned(state[8:10] - state[3:5], cos, -sin)
    wrench = _contact(centre, relative, state[5], BAR, c) + _contact(centre, relative, state[5], STEM, c)
    force = _turned(wrench[0:2], cos, sin)

    # Table friction and the servo are implicit, so they only ever take energy out of the motion they damp.
    velocity = state[3:5] - force * (h / c.mass)
    spin = state[5] - wrench[2] * (h / c.inertia)
    sliding = wp.sqrt(wp.length_sq(velocity) + spin * spin * c.inertia / c.mass + CREEP_SPEED * CREEP_SPEED)
    kept = 1.0 / (1.0 + h * c.table_friction * GRAVITY / sliding)
    pusher = (state[8:10] + (force / c.pusher_mass + command * c.pusher_gain) * h) / (1.0 + c.pusher_gain * h)

    after = State()
    after[0:2] = state[0:2] + velocity * (kept * h)
    after[2] = state[2] + spin * (kept * h)
    after[3:5] = velocity * kept
    after[5] = spin * kept
    after[6:8] = state[6:8] + pusher * h
    after[8:10] = pusher
    return after


@wp.func
def _step(state: State, action: wp.vec2, c: Constants) -> tuple[State, float, bool]:
    after = state
    for _ in range(SUBSTEPS):  # A fixed count: Warp's adjoints of loops with run-time bounds are wrong.
        after = _substep(after, action * c.pusher_speed, c)
    distance = wp.length(after[0:2])
    turn = wp.abs(warp_math.wrap(after[2]))
    centre = _turned(after[6:8] - after[0:2], wp.cos(after[2]), -wp.sin(after[2]))
    gap = wp.min(_surface(centre, BAR)[2], _surface(centre, STEM)[2]) - c.pusher_radius
    reward = -c.distance_cost * distance - c.angle_cost * turn - c.reach_cost * wp.max(gap, 0.0)
    return after, reward, distance < c.tolerance and turn < c.angle_tolerance


@wp.func
def _observe(state: State, c: Constants) -> Obs:
    cos, sin = wp.cos(state[2]), wp.sin(state[2])
    obs = Obs()
    obs[0:2] = state[0:2]
    obs[2:4] = wp.vec2(cos, sin)
    obs[4:7] = state[3:6]
    obs[7:9] = state[6:8] - state[0:2]
    obs[9:11] = _turned(state[6:8] - state[0:2], cos, -sin)
    obs[11:13] = state[8:10]
    return obs

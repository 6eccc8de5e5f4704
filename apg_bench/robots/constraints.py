"""MuJoCo's soft constraints, as rows.

A row is a one-sided spring on an acceleration. While that acceleration is below the row's `reference`, the row pushes
with its `weight` times the shortfall. A contact with friction is a pyramid of such rows.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.robots.collision import Geom, Touch, between_segments, on_plane, segments
from apg_bench.robots.files import is_disabled
from apg_bench.robots.kinematics import Pose
from apg_bench.robots.model import BALL, Model
from apg_bench.robots.pairs import Pair
from apg_bench.robots.spatial import cross, dot, norm, rotation_vector, times


class Rows(NamedTuple):
    """What a row acts on depends on its kind; see the functions that make them."""

    direction: Tensor
    reference: Tensor  # [n, ...]
    weight: Tensor  # [n, ...]: zero where the constraint is not reached.


class PlaneContact(NamedTuple):
    geom: Geom
    position: Tensor  # [n, point, 3]
    rows: Rows  # [n, point, row]. A direction is a wrench [6] about the position.


def softness(mj: Any, solref: np.ndarray, solimp: np.ndarray, inverse_mass: Any) -> np.ndarray:
    """[..., 8]: stiffness, damping, the least and the most impedance, its width, midpoint and power, and the mass."""
    low, high, midpoint = (np.clip(solimp[..., index], 1e-4, 0.9999) for index in (0, 1, 3))
    is_flat = solimp[..., 2] <= 1e-15
    time, ratio = solref[..., 0], solref[..., 1]
    is_direct, least = time <= 0, 1e-15 if is_disabled(mj, "REFSAFE") else 2 * mj.opt.timestep
    stiffness = np.where(is_direct, -time, 1 / np.maximum(np.maximum(time, least) * ratio, 1e-15) ** 2) / high**2
    damping = np.where(is_direct, -ratio, 2 / np.maximum(time, least)) / high
    low, high = (np.where(is_flat, (low + high) / 2, end) for end in (low, high))
    shape = np.where(is_flat, 1, solimp[..., 2]), midpoint, np.maximum(solimp[..., 4], 1)
    return np.stack(np.broadcast_arrays(stiffness, damping, low, high, *shape, 1 / np.maximum(inverse_mass, 1e-15)), -1)


def soft_rows(direction: Tensor, depth: Tensor, speed: Tensor, softness: Tensor) -> Rows:
    """`depth` is how far the constraint is violated, and `speed` how fast that shrinks."""
    stiffness, damping, low, high, width, midpoint, power, mass = softness.unbind(-1)
    x = (depth * (1 / width)).clamp(0, 1)
    y = torch.where(
        x <= midpoint, x**power * midpoint ** (1 - power), 1 - (1 - x) ** power * (1 - midpoint) ** (1 - power)
    )
    impedance = low + y * (high - low)
    weight = torch.where(depth > 0, mass * impedance / (1 - impedance), 0)
    return Rows(direction, stiffness * impedance * depth - damping * speed, weight.expand_as(speed))


def limit_rows(model: Model, qpos: Tensor, qvel: Tensor) -> Rows:
    """[n, dof]: the nearer limit of each hinge and slide. Its direction is a sign."""
    mj, constant, joints = model.mj, qpos.new_tensor, model.mj.dof_jntid
    is_limited = mj.jnt_limited[joints].astype(bool) & (mj.jnt_type[joints] > BALL) & (not is_disabled(mj, "LIMIT"))
    (low, high), margin = mj.jnt_range[joints].T, mj.jnt_margin[joints]
    off_centre = qpos[:, mj.jnt_qposadr[joints].tolist()] - constant((low + high) / 2)
    sign = 1 - 2 * (off_centre > 0).to(qpos.dtype)
    depth = (constant(margin - (high - low) / 2) - sign * off_centre) * constant(is_limited)
    soft = constant(softness(mj, mj.jnt_solref[joints], mj.jnt_solimp[joints], mj.dof_invweight0))
    return soft_rows(sign, depth, sign * qvel, soft)


def friction_rows(model: Model, qvel: Tensor) -> Rows:
    """[n, dof]: dry friction in the joints. These rows push both ways, up to the force that `direction` holds."""
    mj, constant = model.mj, qvel.new_tensor
    most = mj.dof_frictionloss * (not is_disabled(mj, "FRICTIONLOSS"))
    _, damping, impedance, *_, mass = softness(mj, mj.dof_solref, mj.dof_solimp, mj.dof_invweight0).T
    return Rows(constant(most), -constant(damping) * qvel, constant(mass * impedance / (1 - impedance) * (most > 0)))


def plane_contact(
    model: Model, pose: Pose, velocities: dict[int, Tensor], pair: Pair, friction_scale: Tensor | None
) -> PlaneContact:
    geom, touch = Geom(model, pair.second), on_plane(model, pose, pair)
    parameters = pose.origin.new_tensor(_parameters(model, pair, pair.dimension))
    directions, soft = _pyramid(touch, parameters, pair.dimension, friction_scale)
    speed = times(directions, at_points(velocities[geom.link], touch.position))
    return PlaneContact(
        geom, touch.position, soft_rows(directions, (parameters[13] - touch.distance)[..., None], speed, soft)
    )


def at_points(motion: Tensor, points: Tensor) -> Tensor:
    """A link's motion [n, 6] about each of the points [n, point, 3]."""
    spin, velocity = motion[:, None].split(3, -1)
    return torch.cat([spin.expand_as(points), velocity + cross(spin, points)], -1)


def round_contact_rows(model: Model, pose: Pose, qvel: Tensor, pairs: list[Pair], most: int) -> Rows:
    """[n, row]: the `most` deepest contacts between spheres and capsules. A direction is a Jacobian's row [dof]."""
    constant, numbers = qvel.new_tensor, sorted({geom for pair in pairs for geom in (pair.first, pair.second)})
    geoms, dimension = [Geom(model, number) for number in numbers], max(pair.dimension for pair in pairs)
    sides = [[numbers.index(getattr(pair, side)) for pair in pairs] for side in ("first", "second")]
    shapes, table = segments(pose, geoms), np.array([_parameters(model, pair, dimension) for pair in pairs])
    with torch.no_grad():
        depths = constant(table[:, 13]) - between_segments(shapes[:, sides[0]], shapes[:, sides[1]]).distance
        chosen = _deepest(depths, most) if len(pairs) > most else constant(np.eye(len(pairs))).expand(len(qvel), -1, -1)
    first, second = (chosen @ constant(np.eye(len(geoms))[side]) for side in sides)
    varies = (table != table[0]).any(0)
    parameters = constant(table[0] * ~varies) + chosen @ constant(table * varies)

    touch = between_segments(first @ shapes, second @ shapes)
    directions, soft = _pyramid(touch, parameters, dimension, None)
    torque, force = directions.split(3, -1)
    wrenches = torch.cat([torque + cross(touch.position[:, :, None], force), force], -1)
    signs = (second - first) @ constant(model.moves[[geom.link for geom in geoms]])
    jacobian = wrenches @ torch.stack(pose.axes, -1)[:, None] * signs[:, :, None]
    rows = soft_rows(
        jacobian, (parameters[..., 13] - touch.distance)[..., None], dot(jacobian, qvel[:, None, None]), soft
    )
    return Rows(*(part.flatten(1, 2) for part in rows))


def ball_limit_rows(model: Model, qpos: Tensor, qvel: Tensor) -> list[Rows]:
    """[n, 1] for each limited ball joint, with a direction [dof]."""
    mj, found = model.mj, []
    for joint in np.flatnonzero((mj.jnt_type == BALL) & mj.jnt_limited & (not is_disabled(mj, "LIMIT"))):
        dof, turn = mj.jnt_dofadr[joint], rotation_vector(qpos[:, None, mj.jnt_qposadr[joint] :][..., :4])
        direction = torch.nn.functional.pad(-turn / norm(turn)[..., None], (dof, mj.nv - dof - 3))
        depth = norm(turn) - (mj.jnt_range[joint].max() - mj.jnt_margin[joint])
        soft = qpos.new_tensor(softness(mj, mj.jnt_solref[joint], mj.jnt_solimp[joint], mj.dof_invweight0[dof]))
        found.append(soft_rows(direction, depth, dot(direction, qvel[:, None]), soft))
    return found


def _deepest(depths: Tensor, count: int) -> Tensor:
    """[n, pair] -> one-hot choices [n, count, pair]."""
    chosen = []
    for _ in range(count):
        is_deepest = (depths == depths.amax(1, keepdim=True)).to(depths.dtype)
        chosen.append(is_deepest * (is_deepest.cumsum(1) == 1))
        depths = depths - 1e6 * chosen[-1]
    return torch.stack(chosen, 1)


def _parameters(model: Model, pair: Pair, dimension: int) -> np.ndarray:
    """[15]: the softness, the frictions, the margin, and whether there is friction, for a pyramid of `dimension`."""
    mj, rows = model.mj, max(1, 2 * (dimension - 1))
    inverse_mass = mj.body_invweight0[mj.geom_bodyid[[pair.first, pair.second]], 0].sum()
    friction, is_pyramid = pair.friction * (np.arange(5) < pair.dimension - 1), pair.dimension > 1 and mj.opt.cone == 0
    # Rows without their friction repeat the normal, so together they must weigh what the contact's own rows do.
    own_rows = 2 * (pair.dimension - 1) if is_pyramid else 1
    inverse_mass *= rows / own_rows / (mj.opt.impratio if is_pyramid else 1)
    return np.array([*softness(mj, pair.solref, pair.solimp, inverse_mass), *friction, pair.margin, is_pyramid])


def _pyramid(touch: Touch, parameters: Tensor, dimension: int, scale: Tensor | None) -> tuple[Tensor, Tensor]:
    """The rows' wrenches [n, point, row, 6], and their softness [..., 1, 8]."""
    soft, friction, _, is_pyramid = parameters.split([8, 5, 1, 1], -1)
    friction = friction if scale is None else friction * scale[:, None, None]
    forces = torch.cat([torch.zeros_like(touch.frame), touch.frame], -1)
    slips = (
        torch.cat([forces[..., 1:, :], forces.roll(3, -1)], -2)[..., : dimension - 1, :]
        * friction[..., : dimension - 1, None]
    )
    directions = forces[..., :1, :] + torch.cat([slips, -slips], -2) if dimension > 1 else forces[..., :1, :]
    square = friction[..., :1].square()
    mass = soft[..., 7:] / torch.where(is_pyramid > 0, 2 * square * (1 + square), 1)
    return directions, torch.cat([soft[..., :7].expand(*mass.shape[:-1], 7), mass], -1)[..., None, :]

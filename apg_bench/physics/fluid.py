"""Drag and lift in air or water. Source: https://mujoco.readthedocs.io/en/stable/computation/fluid.html"""

from typing import NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.kinematics import Placement, Pose, of_links
from apg_bench.physics.model import Array, Model
from apg_bench.physics.passive import has_passive_forces
from apg_bench.physics.smooth import body_inertias, centres_of, joint_forces, mass_matrix
from apg_bench.physics.spatial import TINY, cross, dot, norm, outer, symmetric, times, velocity_at, wrench_at
from apg_bench.physics.variation import Variation


class _Drag(NamedTuple):
    """Each [body, 6]: about and along the axes of its inertia, the drag is viscous * v + quadratic * |v| v."""

    viscous: Array
    quadratic: Array


def has_fluid(model: Model) -> bool:
    return bool(model.mj.opt.density or model.mj.opt.viscosity) and has_passive_forces(model)


def fluid_forces(model: Model, pose: Pose, velocities: dict[int, Tensor], variation: Variation) -> Tensor:
    """[n, dof]. A body is a box of its own inertia, unless one of its geoms asks to be an ellipsoid."""
    constant, drag = pose.origin.new_tensor, _box_drag(model)
    placed = _boxes(model, pose, variation)
    motion = _through_fluid(model, placed, of_links(velocities, model.inertials.links))
    local = -(constant(drag.viscous) + constant(drag.quadratic) * motion.abs()) * motion
    forces = joint_forces(model, pose, _in_world(placed, local), model.inertials.links)
    if len(geoms := np.flatnonzero(model.mj.geom_fluid[:, 0])):
        placed = pose.place(frames := model.geoms.take(geoms))
        motion = _through_fluid(model, placed, of_links(velocities, frames.links))
        each_geom = zip(geoms.tolist(), motion.unbind(1), strict=True)
        local = torch.stack([_on_ellipsoid(model, *each) for each in each_geom], 1)
        forces = forces + joint_forces(model, pose, _in_world(placed, local), frames.links)
    return forces


def fluid_damping(model: Model, pose: Pose, velocities: dict[int, Tensor], variation: Variation) -> Tensor:
    """[n, entry]: how fast the boxes' drag grows with the speeds."""
    constant, drag = pose.origin.new_tensor, _box_drag(model)
    pos, mat = placed = _boxes(model, pose, variation)
    motion = _through_fluid(model, placed, of_links(velocities, model.inertials.links))
    slopes = constant(drag.viscous) + constant(2 * drag.quadratic) * motion.abs()
    units = _in_world(Placement(pos[:, :, None], mat[:, :, None]), constant(np.eye(6)))
    return mass_matrix(model, pose, symmetric(outer(units * slopes[..., None], units).sum(2)), model.inertials.links)


def _boxes(model: Model, pose: Pose, variation: Variation) -> Placement:
    return Placement(centres_of(pose, body_inertias(model, variation, pose.origin)), pose.place(model.inertials).mat)


def _through_fluid(model: Model, placed: Placement, motion: Tensor) -> Tensor:
    """Their links' motion [n, frame, 6] -> that of the frames against the wind, in their own axes."""
    velocity = velocity_at(motion, placed.pos) - motion.new_tensor(model.mj.opt.wind)
    return torch.cat([times(placed.mat.mT, motion[..., :3]), times(placed.mat.mT, velocity)], -1)


def _in_world(placed: Placement, local: Tensor) -> Tensor:
    return wrench_at(placed.pos, times(placed.mat, local[..., 3:]), times(placed.mat, local[..., :3]))


def _box_drag(model: Model) -> _Drag:
    mj = model.mj
    is_box = (mj.body_mass >= mujoco.mjMINVAL) & ~np.isin(range(mj.nbody), mj.geom_bodyid[mj.geom_fluid[:, 0] > 0])
    spread = (mj.body_inertia.sum(1, keepdims=True) - 2 * mj.body_inertia).clip(mujoco.mjMINVAL)
    sides = np.sqrt(6 * spread / np.where(is_box, mj.body_mass, np.inf)[:, None])
    second, third, diameter = np.roll(sides, 1, 1), np.roll(sides, 2, 1), sides.mean(1, keepdims=True).repeat(3, 1)
    viscous = np.pi * mj.opt.viscosity * np.hstack([diameter**3, 3 * diameter])
    return _Drag(viscous, mj.opt.density * np.hstack([sides * (second**4 + third**4) / 64, second * third / 2]))


def _on_ellipsoid(model: Model, geom: int, motion: Tensor) -> Tensor:
    """Its motion [n, 6] -> the wrench [n, 6] on it, both in its own axes."""
    mj, constant = model.mj, motion.new_tensor
    omega, velocity = motion.split(3, -1)  # The angular and the linear velocity.
    share, blunt, slender, angular, kutta, magnus = mj.geom_fluid[geom, :6]
    density, viscosity, radii = mj.opt.density, mj.opt.viscosity, mj.geom_aabb[geom, 3:]
    (_, middle, longest), others = np.sort(radii), np.array([np.roll(radii, 1), np.roll(radii, 2)])

    added_mass, added_inertia = constant(density * mj.geom_fluid[geom, 6:]).split(3)
    force = cross(added_mass * velocity, omega)
    force = force + magnus * density * 4 / 3 * np.pi * radii.prod() * cross(omega, velocity)
    torque = cross(added_mass * velocity, velocity) + cross(added_inertia * omega, omega)

    # The areas are relative to the largest, so that their fourth powers stay within float32.
    most, speed = np.pi * longest * middle, norm(velocity)[:, None]
    normal = constant((np.pi * others.prod(0) / most) ** 2) * velocity / speed
    facing, square = (dot(normal, velocity / speed) + TINY)[:, None], (dot(normal, normal) + TINY)[:, None]
    area = most * (square / facing).sqrt()
    force = force + kutta * density * area * facing / square * cross(cross(normal, velocity), velocity)

    diameter, moments = 2 * radii.mean(), 8 / 15 * np.pi * radii * others.max(0) ** 4
    largest = 8 / 15 * np.pi * middle * longest**4
    swirl = largest * norm(omega * constant((angular * moments + slender * (largest - moments)) / largest))[:, None]
    drag = 3 * np.pi * diameter * viscosity + density * speed * (blunt * area + slender * (most - area))
    force = force - velocity * drag
    return share * torch.cat([torque - omega * (np.pi * diameter**3 * viscosity + density * swirl), force], -1)

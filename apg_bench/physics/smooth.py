"""The mass matrix M, and the bias force c of gravity and the links' own motion, in M a + c = f.

Source: Featherstone, "Rigid Body Dynamics Algorithms", sections 5.3 (Newton-Euler) and 6.2 (composite bodies).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.kinematics import Pose, dof_groups, of_links
from apg_bench.physics.model import WORLD, Array, Model, is_disabled
from apg_bench.physics.spatial import blocks, dot, motion_cross, skew, symmetric, times, wrench_cross
from apg_bench.physics.variation import Variation, scaled


class Inertias(NamedTuple):
    """Of bodies or of links, in the links' frames. A tensor has a dimension for the envs only if they differ."""

    links: Array  # [count]
    mass: Tensor  # [..., count]
    centre: Tensor  # [..., count, 3]
    moments: Tensor  # [..., count, 3, 3], about the centre.


class LinkMotions(NamedTuple):
    velocities: dict[int, Tensor]  # Each link's [n, 6].
    biases: dict[int, Tensor]  # Its acceleration while no joint accelerates. The world's stands for gravity.


def gravity(model: Model) -> Array:
    return model.mj.opt.gravity * (not is_disabled(model.mj, "GRAVITY"))


def body_inertias(model: Model, variation: Variation, like: Tensor) -> Inertias:
    constant, frames = like.new_tensor, model.inertials
    mass, centre = constant(model.mj.body_mass), constant(frames.pos)
    moments = constant(frames.mat * model.mj.body_inertia[:, None] @ frames.mat.mT)
    if variation.mass is not None:
        mass, moments = mass * variation.mass, moments * variation.mass[..., None, None]
    if variation.centre_of_mass is not None:
        centre = centre + times(constant(model.bodies.mat), variation.centre_of_mass)
    if variation.inertia is not None:
        moments = symmetric(constant(model.bodies.mat) @ variation.inertia @ constant(model.bodies.mat.mT))
    return Inertias(frames.links, mass, centre, moments)


def link_inertias(model: Model, variation: Variation, like: Tensor) -> Inertias:
    links = np.arange(len(model.links))
    if variation.mass is None and variation.centre_of_mass is None and variation.inertia is None:
        parts = (np.array([getattr(link, name) for link in model.links]) for name in ("mass", "centre", "inertia"))
        return Inertias(links, *map(like.new_tensor, parts))
    bodies, merged = body_inertias(model, variation, like), []
    for members in (np.flatnonzero(bodies.links == link).tolist() for link in links):
        masses, centres = bodies.mass[..., members, None], bodies.centre[..., members, :]
        moments, mass, centre = bodies.moments[..., members, :, :], masses.sum(-2), centres[..., 0, :]
        if len(members) > 1:
            centre = (masses * centres).sum(-2) / mass.clamp_min(1e-15)
            arms = skew(centres - centre[..., None, :])
            moments = moments - masses[..., None] * arms @ arms
        merged.append((mass, centre.expand(len(like), 3), symmetric(moments.sum(-3)).expand(len(like), 3, 3)))
    all_masses, all_centres, all_moments = zip(*merged, strict=True)
    return Inertias(links, torch.cat(all_masses, -1), torch.stack(all_centres, -2), torch.stack(all_moments, -3))


def centres_of(pose: Pose, inertias: Inertias) -> Tensor:
    """[n, count, 3]"""
    return of_links(pose.positions, inertias.links) + times(of_links(pose.rotations, inertias.links), inertias.centre)


def spatial_inertias(pose: Pose, inertias: Inertias) -> Tensor:
    """[n, count, 6, 6], about the origin."""
    rotation = of_links(pose.rotations, inertias.links)
    mass = inertias.mass[..., None, None]
    arm = skew(centres_of(pose, inertias))
    about_origin = rotation @ inertias.moments @ rotation.mT - (mass * arm) @ arm
    return blocks(about_origin, mass * arm, mass * mass.new_tensor(np.eye(3)))


def link_velocities(model: Model, pose: Pose, qvel: Tensor) -> LinkMotions:
    still = qvel.new_zeros(qvel.shape[0], 6)
    velocities, biases = {WORLD: still}, {WORLD: still - qvel.new_tensor([0, 0, 0, *gravity(model)])}
    for number, link in enumerate(model.links):
        velocity, bias = velocities[link.parent], biases[link.parent]
        for group in dof_groups(link):
            motion = sum((pose.axes[dof] * qvel[:, dof, None] for dof in group), still)
            velocity, bias = velocity + motion, bias + motion_cross(velocity, motion)
        velocities[number], biases[number] = velocity, bias
    return LinkMotions(velocities, biases)


def inertial_wrenches(inertias: Tensor, velocities: Tensor, accelerations: Tensor) -> Tensor:
    """[..., 6]: the wrenches that give bodies these motions."""
    return times(inertias, accelerations) + wrench_cross(velocities, times(inertias, velocities))


def bias_forces(model: Model, pose: Pose, inertias: Tensor, motions: LinkMotions) -> Tensor:
    """[n, dof]: c, from the links' spatial inertias."""
    links = np.arange(len(model.links))
    return joint_forces(model, pose, inertial_wrenches(inertias, *(of_links(part, links) for part in motions)), links)


def joint_forces(model: Model, pose: Pose, wrenches: Tensor, links: Array) -> Tensor:
    """Wrenches [n, count, 6] on these links -> [n, dof]"""
    return dot(torch.stack(pose.axes, 1), _carried_by_dofs(model, wrenches, links))


def mass_matrix(model: Model, pose: Pose, inertias: Tensor, links: Array) -> Tensor:
    """Spatial inertias [n, count, 6, 6] in these links -> the entries [n, entry] that `Model.mass_rows` lists."""
    axes = torch.stack(pose.axes, 1)
    momenta = times(_carried_by_dofs(model, inertias, links), axes)
    return dot(axes[:, model.mass_columns], momenta[:, model.mass_rows])


def diagonal_entries(model: Model, diagonal: Tensor) -> Tensor:
    """[..., dof] -> [..., entry]"""
    return diagonal[..., model.mass_rows] * diagonal.new_tensor(np.equal(model.mass_rows, model.mass_columns))


def outer_entries(model: Model, rows: Tensor, weights: Tensor) -> Tensor:
    """J^T diag(weights) J, for J [n, row, dof] -> [n, entry]. MuJoCo too drops what falls outside these entries."""
    return ((rows * weights[..., None])[..., model.mass_rows] * rows[..., model.mass_columns]).sum(1)


def dense(model: Model, entries: Tensor) -> Tensor:
    """[n, entry] -> [n, dof, dof]"""
    indices = np.full((model.mj.nv, model.mj.nv), len(model.mass_rows))
    indices[model.mass_rows, model.mass_columns] = indices[model.mass_columns, model.mass_rows] = range(
        entries.shape[1]
    )
    return torch.nn.functional.pad(entries, (0, 1))[:, indices.ravel().tolist()].unflatten(1, indices.shape)


def armature(model: Model, variation: Variation, like: Tensor) -> Tensor:
    """[..., dof]"""
    return scaled(like.new_tensor(model.mj.dof_armature + through_gears(model, "armature")), variation.armature)


def through_gears(model: Model, name: str) -> Array:
    """[dof]: the actuators' own "armature" or "damping", as their joints feel it."""
    mj = model.mj
    if not (own := getattr(mj, f"actuator_{name}")).any():
        return np.zeros(mj.nv)
    on_joints = mj.actuator_trntype <= 1
    felt = np.bincount(mj.actuator_trnid[on_joints, 0], (own * mj.actuator_gear[:, 0] ** 2)[on_joints], mj.njnt)
    return felt[mj.dof_jntid]


def _carried_by_dofs(model: Model, values: Tensor, links: Array) -> Tensor:
    """[n, count, ...] -> [n, dof, ...]: for each dof, the sum over all that it moves."""
    totals = dict.fromkeys(range(WORLD, len(model.links)), torch.zeros_like(values[:, 0]))
    for link, value in zip(links.tolist(), values.unbind(1), strict=True):
        totals[link] = totals[link] + value
    for number, link in reversed(list(enumerate(model.links))):
        totals[link.parent] = totals[link.parent] + totals[number]
    return of_links(totals, model.bodies.links[model.mj.dof_bodyid])

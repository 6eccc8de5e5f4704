"""Where the links are, and how they move.

Everything is in the world's axes, about an origin that travels with the first link. So nothing is transformed between
links, and float32 stays accurate far from the world's origin.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from apg_bench.robots.model import BALL, FREE, HINGE, SLIDE, WORLD, Link, Model
from apg_bench.robots.spatial import cross, outer, quaternion_turned, rotation_matrix, skew, times


@dataclass
class Pose:
    origin: Tensor  # [n, 3], in the world.
    rotations: dict[int, Tensor]  # Each link's [n, 3, 3].
    positions: dict[int, Tensor]  # Each link's [n, 3], from the origin.
    axes: list[Tensor]  # Each degree of freedom's motion [n, 6] at unit speed.

    def points(self, links: list[int], local: np.ndarray) -> Tensor:
        """[count, 3] in the frames of `links` -> [n, count, 3], from the origin."""
        return torch.stack([self.positions[link] for link in links], 1) + self.directions(links, local)

    def directions(self, links: list[int], local: np.ndarray) -> Tensor:
        return times(torch.stack([self.rotations[link] for link in links], 1), self.origin.new_tensor(local))


def pose_of(model: Model, qpos: Tensor) -> Pose:
    constant, zeros = qpos.new_tensor, qpos.new_zeros(len(qpos), 3)
    moved, identity = qpos - constant(model.mj.qpos0), constant(np.eye(3))
    pose = Pose(zeros, {WORLD: identity.expand(len(qpos), 3, 3)}, {WORLD: zeros}, [])
    for number, link in enumerate(model.links):
        rotation = pose.rotations[link.parent]
        position = pose.positions[link.parent] + times(rotation, constant(link.offset))
        for joint in link.joints:
            if joint.kind == SLIDE:
                axis = times(rotation, constant(joint.axis))
                position = position + axis * moved[:, joint.qpos, None]
                pose.axes.append(torch.cat([zeros, axis], -1))
                continue
            if joint.kind == FREE:
                anchor = pose.positions[WORLD] + qpos[:, joint.qpos : joint.qpos + 3]
                pose.axes += [torch.cat([zeros, zeros + axis], -1) for axis in identity]
            else:
                anchor = position + times(rotation, constant(joint.anchor))
            if number == 0 and pose.origin is zeros:
                pose.origin, pose.positions[WORLD], anchor = anchor, -anchor, zeros
            if joint.kind == HINGE:
                axis, angle = constant(joint.axis), moved[:, joint.qpos, None, None]
                spins, along = [times(rotation, axis)], outer(axis, axis)
                rotation = rotation @ (along + angle.cos() * (identity - along) + angle.sin() * skew(axis))
            else:
                first = joint.qpos + 3 * (joint.kind == FREE)
                body_axes = rotation @ constant(link.body_axes) if joint.kind == BALL else rotation
                body_axes = body_axes @ rotation_matrix(qpos[:, first : first + 4])
                spins, rotation = list(body_axes.unbind(-1)), body_axes @ constant(link.body_axes.T)
            pose.axes += [torch.cat([spin, cross(anchor, spin)], -1) for spin in spins]
            position = anchor - times(rotation, constant(joint.anchor))
        pose.rotations[number], pose.positions[number] = rotation, position
    return pose


def link_motions(model: Model, pose: Pose, speeds: Tensor) -> dict[int, Tensor]:
    """The joints' speeds or accelerations [n, dof] -> what they give each link [n, 6]."""
    motions = {WORLD: speeds.new_zeros(len(speeds), 6)}
    for number, link in enumerate(model.links):
        motions[number] = sum((pose.axes[dof] * speeds[:, dof, None] for dof in link.dofs), motions[link.parent])
    return motions


def dof_groups(link: Link) -> list[range]:
    """Its degrees of freedom in order. Those of a group turn together, and do not carry each other's axes."""
    sizes = [size for joint in link.joints for size in {FREE: (3, 3), BALL: (3,)}.get(joint.kind, (1,))]
    starts = np.cumsum([link.dofs.start, *sizes])
    return [range(start, start + size) for start, size in zip(starts, sizes, strict=False)]


def displaced(model: Model, qpos: Tensor, change: Tensor) -> Tensor:
    """Coordinates [n, nq] after a change [n, dof], such as a velocity times a time."""
    parts = []
    for joint in (joint for link in model.links for joint in link.joints):
        straight = {FREE: 3, BALL: 0}.get(joint.kind, 1)
        first, dof = joint.qpos + straight, joint.dof + straight
        parts.append(qpos[:, joint.qpos : first] + change[:, joint.dof : dof])
        if joint.kind in (FREE, BALL):
            parts.append(quaternion_turned(qpos[:, first : first + 4], change[:, dof : dof + 3]))
    return torch.cat(parts, -1)


def centre_of_mass(model: Model, pose: Pose) -> Tensor:
    """[n, 3], from the origin."""
    masses = np.array([link.mass for link in model.links])
    centres = pose.points(list(range(len(masses))), np.array([link.centre for link in model.links]))
    return (centres * pose.origin.new_tensor(masses / masses.sum())[:, None]).sum(1)

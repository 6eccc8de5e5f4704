"""Where the links are, and how they move.

Everything is in the world's axes, about an origin that travels with the first link. So nothing is transformed between
links, and float32 stays accurate far from the world's origin. Inertias need more: each tree has an origin of its own.
Source: Featherstone, "Rigid Body Dynamics Algorithms", chapters 2 and 4.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.model import BALL, FREE, HINGE, SLIDE, WORLD, Frames, Link, Model
from apg_bench.physics.spatial import (
    conjugate,
    cross,
    outer,
    quaternion_product,
    quaternion_turned,
    rotation_matrix,
    skew,
    times,
    unit,
)


class Placement(NamedTuple):
    pos: Tensor  # [..., 3]
    mat: Tensor  # [..., 3, 3]: its columns are the frame's axes.


@dataclass
class Pose:
    origin: Tensor  # [n, 3], in the world.
    rotations: dict[int, Tensor]  # Each link's [n, 3, 3].
    positions: dict[int, Tensor]  # Each link's [n, 3], from the origin.
    axes: list[Tensor]  # Each degree of freedom's motion [n, 6] at unit speed: MuJoCo's cdof.
    _in_trees: "Pose | None" = None

    @property
    def in_trees(self) -> "Pose":
        """The same, with each link and axis measured from the origin of its own tree."""
        return self._in_trees or self

    def points(self, links: list[int], local: np.ndarray) -> Tensor:
        """[count, 3] in the frames of `links` -> [n, count, 3], from the origin."""
        return of_links(self.positions, links) + self.directions(links, local)

    def directions(self, links: list[int], local: np.ndarray) -> Tensor:
        return times(of_links(self.rotations, links), self.origin.new_tensor(local))

    def place(self, frames: Frames) -> Placement:
        """Each part is [n, frame, ...]."""
        links = frames.links.tolist()
        pos = self.points(links, frames.pos)
        return Placement(pos, of_links(self.rotations, links) @ self.origin.new_tensor(frames.mat))


def of_links(values: dict[int, Tensor], links: list[int] | np.ndarray) -> Tensor:
    """Each link's [n, ...] -> [n, count, ...]"""
    return torch.stack([values[link] for link in links], 1) if len(links) else values[WORLD][:, None][:, :0]


def pose_of(model: Model, qpos: Tensor) -> Pose:
    pose, origins = _pose_in_trees(model, qpos)
    pose.positions[WORLD], positions, axes = -pose.origin, {WORLD: -pose.origin}, []
    if all(origin is pose.origin for origin in origins.values()):
        return pose
    for number, link in enumerate(model.links):
        shift = torch.zeros_like(pose.origin) if origins[number] is pose.origin else origins[number] - pose.origin
        positions[number] = pose.positions[number] + shift
        for angular, linear in (pose.axes[dof].split(3, -1) for dof in link.dofs):
            axes.append(torch.cat([angular, linear + cross(shift, angular)], -1))
    return Pose(pose.origin, pose.rotations, positions, axes, pose)


def _pose_in_trees(model: Model, qpos: Tensor) -> tuple[Pose, dict[int, Tensor]]:
    """Also each link's tree origin [n, 3]: the anchor of the tree's first rotating joint, or else its first link."""
    constant, zeros = qpos.new_tensor, qpos.new_zeros(qpos.shape[0], 3)
    moved, identity = qpos - constant(model.mj.qpos0), constant(np.eye(3))
    pose, origins = Pose(zeros, {WORLD: identity.expand(qpos.shape[0], 3, 3)}, {WORLD: zeros}, []), dict[int, Tensor]()
    turns = _hinge_rotations(model, moved)
    for number, link in enumerate(model.links):
        rotation = pose.rotations[link.parent]
        position = pose.positions[link.parent] + times(rotation, constant(link.offset))
        if link.parent != WORLD:
            origins[number] = origins[link.parent]
        for joint in link.joints:
            if joint.kind == SLIDE:
                axis = times(rotation, constant(joint.axis))
                position = position + axis * moved[:, joint.qpos, None]
                pose.axes.append(torch.cat([zeros, axis], -1))
                continue
            if joint.kind == FREE:
                anchor = qpos[:, joint.qpos : joint.qpos + 3]
                pose.axes += [torch.cat([zeros, zeros + axis], -1) for axis in identity]
            else:
                anchor = position + times(rotation, constant(joint.anchor)) if joint.anchor.any() else position
            if number not in origins:
                origins[number], anchor = anchor, zeros
            if joint.kind == HINGE:
                hinges, rotation = [times(rotation, constant(joint.axis))], rotation @ turns[joint.qpos]
            else:
                first = joint.qpos + 3 * (joint.kind == FREE)
                body_axes = rotation @ constant(link.body_axes) if joint.kind == BALL else rotation
                body_axes = body_axes @ rotation_matrix(qpos[:, first : first + 4])
                hinges, rotation = list(body_axes.unbind(-1)), body_axes @ constant(link.body_axes.T)
            pose.axes += [torch.cat([hinge, cross(anchor, hinge)], -1) for hinge in hinges]
            position = anchor - times(rotation, constant(joint.anchor)) if joint.anchor.any() else anchor
        if number not in origins:
            origins[number], position = position, zeros
        pose.rotations[number], pose.positions[number] = rotation, position
    pose.origin = origins[0]
    return pose, origins


def _hinge_rotations(model: Model, moved: Tensor) -> dict[int, Tensor]:
    """Each hinge's address in qpos -> its rotation [n, 3, 3], by Rodrigues' formula."""
    hinges = {joint.qpos: joint.axis for joint in model.joints if joint.kind == HINGE}
    axes, angles = moved.new_tensor(np.reshape([*hinges.values()], (-1, 3))), moved[:, [*hinges], None, None]
    along = outer(axes, axes)
    turns = along + angles.cos() * (moved.new_tensor(np.eye(3)) - along) + angles.sin() * skew(axes)
    return dict(zip(hinges, turns.unbind(1), strict=True))


def body_quaternion(model: Model, qpos: Tensor, body: int) -> Tensor:
    """[n, 4]: MuJoCo's xquat, with its sign."""
    constant, link, path = qpos.new_tensor, model.link_of_body[body], list[Any]()
    while link != WORLD:
        path, link = [*model.links[link].joints, *path], model.links[link].parent
    turned = constant([1.0, 0, 0, 0]).expand(qpos.shape[0], 4)
    for joint in path:
        if joint.kind == HINGE:
            half = (qpos[:, joint.qpos, None] - model.mj.qpos0[joint.qpos]) / 2
            turned = quaternion_product(turned, torch.cat([half.cos(), half.sin() * constant(joint.axis)], -1))
        elif joint.kind != SLIDE:
            at_rest = constant(model.reference.xquat[model.mj.jnt_bodyid[joint.number]])
            turned = quaternion_product(turned, at_rest) if joint.kind == BALL else turned
            own = unit(qpos[:, joint.qpos + 3 * (joint.kind == FREE) :][:, :4])
            turned = quaternion_product(quaternion_product(turned, own), conjugate(at_rest))
    return quaternion_product(turned, constant(model.reference.xquat[body]))


def jacobian_rows(pose: Pose, wrenches: Tensor, signs: np.ndarray) -> Tensor:
    """[n, row, dof]: the forces that wrenches [n, row, 6] put on the dofs. `signs` are rows of `Model.moves`."""
    return wrenches @ torch.stack(pose.axes, -1) * wrenches.new_tensor(signs)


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
    for joint in model.joints:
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

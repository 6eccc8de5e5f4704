"""Tendons: sums of joint positions, and shortest paths through sites and round spheres and cylinders.

Source: "tendon" in https://mujoco.readthedocs.io/en/stable/XMLreference.html
"""

from typing import NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.kinematics import Placement, Pose, jacobian_rows
from apg_bench.physics.model import Array, Model
from apg_bench.physics.spatial import cross, dot, norm, times, unit, wrench_at

JOINT, PULLEY, SITE, SPHERE, CYLINDER = range(1, 6)  # What a path is made of.


class _Straight(NamedTuple):
    """A stretch between points of two bodies."""

    bodies: tuple[int, int]
    start: Tensor  # [n, 3]
    end: Tensor
    share: Tensor | float  # Zero in the envs whose path does not have it.

    @property
    def push(self) -> Tensor:
        """[n, 6]: the wrench on its second body of a unit force that lengthens the tendon."""
        return (wrench_at(self.start, unit(self.end - self.start)).T * self.share).T


class Tendons(NamedTuple):
    length: Tensor  # [n, tendon]
    velocity: Tensor  # [n, tendon]
    jacobian: Tensor  # [n, tendon, dof]
    straights: dict[int, list[_Straight]]  # Of each spatial tendon.


def tendons_of(model: Model, pose: Pose, qpos: Tensor, qvel: Tensor) -> Tendons:
    mj, lengths, jacobians, straights = model.mj, [qpos[:, :0]], [qvel[:, None][:, :0]], {}
    sites = pose.place(model.sites).pos if (mj.wrap_type == SITE).any() else qpos
    for tendon in range(mj.ntendon):
        if mj.wrap_type[(path := _path(model, tendon))[0]] == JOINT:
            length, jacobian = _fixed(model, qpos, path)
        else:  # An arc is fixed to its geom, so only the straight stretches pull on the joints.
            length, straights[tendon] = _spatial(model, pose, sites, path)
            starts, ends = model.moves[model.bodies.links[np.array([each.bodies for each in straights[tendon]]).T]]
            pushes = torch.stack([each.push for each in straights[tendon]], 1)
            jacobian = jacobian_rows(pose, pushes, ends - starts).sum(1)
        lengths.append(length[:, None])
        jacobians.append(jacobian[:, None])
    jacobian = torch.cat(jacobians, 1)
    return Tendons(torch.cat(lengths, 1), times(jacobian, qvel), jacobian, straights)


def tendon_wrenches(model: Model, tendons: Tendons, forces: Tensor) -> Tensor:
    """Forces [n, tendon] that lengthen them -> what the spatial ones put on each body [n, body, 6]."""
    wrenches = [forces.new_zeros(len(forces), 6)] * model.mj.nbody
    for tendon, straights in tendons.straights.items():
        for straight in straights:
            for body, sign in zip(straight.bodies, (-1, 1), strict=True):
                wrenches[body] = wrenches[body] + sign * forces[:, tendon, None] * straight.push
    return torch.stack(wrenches, 1)


def tendon_dofs(model: Model, tendon: int) -> list[int]:
    """The dofs that can change the tendon's length."""
    mj, path = model.mj, _path(model, tendon)
    kinds, objects = mj.wrap_type[path], mj.wrap_objid[path]
    if kinds[0] == JOINT:
        return np.unique(mj.jnt_dofadr[objects]).tolist()
    moves = model.moves[[*model.sites.links[objects[kinds == SITE]], *model.geoms.links[objects[kinds > SITE]]]]
    return np.flatnonzero(moves.any(0) & ~moves.all(0)).tolist()


def on_one_chain(model: Model) -> Array:
    """[tendon]: whether all its dofs lie between one link and the world. Only then does MuJoCo damp it implicitly."""
    each = (tendon_dofs(model, tendon) for tendon in range(model.mj.ntendon))
    return np.array([model.moves[:, dofs].all(1).any() for dofs in each], bool)


def _path(model: Model, tendon: int) -> Array:
    return model.mj.tendon_adr[tendon] + np.arange(model.mj.tendon_num[tendon])


def _fixed(model: Model, qpos: Tensor, path: Array) -> tuple[Tensor, Tensor]:
    mj, joints, coefficients = model.mj, model.mj.wrap_objid[path], model.mj.wrap_prm[path]
    jacobian = qpos.new_tensor(np.bincount(mj.jnt_dofadr[joints], coefficients, mj.nv))
    return dot(qpos[:, mj.jnt_qposadr[joints].tolist()], qpos.new_tensor(coefficients)), jacobian.expand(len(qpos), -1)


def _spatial(model: Model, pose: Pose, sites: Tensor, path: Array) -> tuple[Tensor, list[_Straight]]:
    mj, length, share, straights = model.mj, sites.new_zeros(len(sites)), 1.0, list[_Straight]()
    for here in path[:-1]:
        kind, following = mj.wrap_type[here : here + 2]
        share = 1 / mj.wrap_prm[here] if kind == PULLEY else share
        if kind != SITE or following == PULLEY:
            continue
        first, last = mj.wrap_objid[[here, here + 1 + (following != SITE)]]
        (start, end), (from_body, to_body) = sites[:, [first, last]].unbind(1), mj.site_bodyid[[first, last]]
        if following == SITE:
            straights.append(_Straight((from_body, to_body), start, end, share))
            continue
        geom, side = mj.wrap_objid[here + 1], round(mj.wrap_prm[here + 1])
        placed = Placement(*(part[:, 0] for part in pose.place(model.geoms.take([geom]))))
        body = mj.geom_bodyid[geom]
        side_site = sites[:, side] if side >= 0 else None
        wrap = _wrap(placed, mj.geom_size[geom, 0], following == SPHERE, start, end, side_site)
        wraps = share * wrap.happens.to(length.dtype)
        length = length + wraps * wrap.arc
        straights.append(_Straight((from_body, to_body), start, end, share - wraps))
        straights.append(_Straight((from_body, body), start, wrap.arrival, wraps))
        straights.append(_Straight((body, to_body), wrap.departure, end, wraps))
    return length + sum(each.share * norm(each.end - each.start) for each in straights), straights


class _Wrap(NamedTuple):
    happens: Tensor  # [n]
    arrival: Tensor  # [n, 3]: where the path meets the geom.
    departure: Tensor
    arc: Tensor  # [n]: its length in between.


def _wrap(geom: Placement, radius: float, is_sphere: bool, start: Tensor, end: Tensor, side: Tensor | None) -> _Wrap:
    """The path round a sphere or a cylinder. If there is a side site, the path passes the centre on that side."""
    start, end = start - geom.pos, end - geom.pos
    axis = unit(cross(start, end)) if is_sphere else geom.mat[..., 2]
    heights = [dot(point, axis) for point in (start, end)]
    flat = [point - axis * height[:, None] for point, height in zip((start, end), heights, strict=True)]

    def angle(a: Tensor, b: Tensor) -> Tensor:
        return torch.atan2(dot(cross(a, b), axis), dot(a, b))

    winding = angle(*flat) if side is None else angle(flat[0], side - geom.pos) + angle(side - geom.pos, flat[1])
    way, squares = torch.where(winding < 0, -1.0, 1.0), [dot(point, point) for point in flat]
    tangents = [(square - radius**2).clamp_min(mujoco.mjMINVAL).sqrt() for square in squares]
    turn = winding.abs() - sum(torch.atan(tangent / radius) for tangent in tangents)
    arc = radius * turn.relu()
    slope = (heights[1] - heights[0]) / (tangents[0] + arc + tangents[1])  # Of a helix on a cylinder.
    touching = [
        geom.pos
        + (radius * point + (sign * way * tangent)[:, None] * cross(axis, point)) * (radius / square)[:, None]
        + axis * (height + sign * slope * tangent)[:, None]
        for point, square, tangent, height, sign in zip(flat, squares, tangents, heights, (1, -1), strict=True)
    ]
    happens = (turn > 0) & (torch.minimum(*squares) > radius**2)
    return _Wrap(happens, touching[0], touching[1], arc * (1 + slope**2).sqrt())

"""Constraints as rows, and those of limits and dry friction. Source: #constraint-model."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.impedance import Softness, impedance_at, softness_of, weight_of
from apg_bench.physics.model import BALL, Array, Model, is_disabled
from apg_bench.physics.spatial import dot, norm, rotation_vector, unit
from apg_bench.physics.tendons import Tendons, tendon_dofs
from apg_bench.physics.variation import scaled


class Rows(NamedTuple):
    """Each row's force is weight * (aref - jacobian . qacc[dofs]), clamped between `low` and `high`."""

    dofs: Array  # [row, width], each row ascending.
    jacobian: Tensor  # [n, row, width]
    aref: Tensor  # [n, row]
    weight: Tensor  # [n, row]: zero where a limit is not reached.
    low: Tensor  # [n, row]
    high: Tensor
    by_tendon: Mapping[int, Tensor | float] = {}  # See `Coordinates.by_tendon`.


class Coordinates(NamedTuple):
    """What a constraint acts on, such as joint angles or a tendon's length."""

    dofs: Array  # [row, width]
    jacobian: Tensor  # [n, row, width]
    value: Tensor  # [n, row]
    invweight: Array  # [row]: the acceleration that a unit force gives it, in the reference pose.
    by_tendon: Mapping[int, Tensor | float] = {}  # How a single value changes with the lengths of these tendons.
    softening: Tensor | None = None  # [n, row]: a factor on `invweight`.

    def velocity(self, qvel: Tensor) -> Tensor:
        return dot(self.jacobian, qvel[:, self.dofs.ravel().tolist()].unflatten(1, self.dofs.shape))


UNBOUNDED = 1e30


def row_response(
    residual: Tensor, deciding: Tensor, weight: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """The force, and how fast it falls with the residual. The residual `deciding` says which rows are clamped."""
    is_low, is_high = -weight * deciding <= low, -weight * deciding >= high
    return low.where(is_low, high.where(is_high, -weight * residual)), weight.where(~(is_low | is_high), 0)


def soft_rows(
    at: Coordinates, qvel: Tensor, soft: Softness, depth: Tensor, low: Tensor | float, high: Tensor | float
) -> Rows:
    """Rows that pull `at.value` to zero. Their impedance is that of `depth`."""
    zeros, soft = torch.zeros_like(at.value), Softness(*map(qvel.new_tensor, soft))
    impedance = impedance_at(depth, soft)
    aref = -soft.stiffness * impedance * at.value - soft.damping * at.velocity(qvel)
    weight = weight_of(impedance, scaled(qvel.new_tensor(at.invweight.clip(1e-15)), at.softening))
    return Rows(at.dofs, at.jacobian, aref, zeros + weight, zeros + low, zeros + high, at.by_tendon)


def on_dofs(model: Model, rows: list[Rows], forces: Tensor) -> Tensor:
    """The rows' forces [n, row] -> [n, dof]"""
    total = forces.new_zeros(len(forces), model.mj.nv)
    for each, force in zip(rows, forces.split([len(each.dofs) for each in rows], 1) if rows else (), strict=True):
        to_dofs = np.eye(model.mj.nv)[each.dofs.ravel()]
        total = total + (each.jacobian * force[..., None]).flatten(1) @ forces.new_tensor(to_dofs)
    return total


def on_tendons(model: Model, rows: list[Rows], forces: Tensor) -> Tensor:
    """The rows' forces [n, row] -> those along the tendons [n, tendon]."""
    totals = [forces.new_zeros(len(forces), 1)] * model.mj.ntendon
    for each, force in zip(rows, forces.split([len(each.dofs) for each in rows], 1) if rows else (), strict=True):
        for tendon, slope in each.by_tendon.items():
            totals[tendon] = totals[tendon] + slope * force
    return torch.cat(totals, 1)


def joint_coordinates(model: Model, qpos: Tensor, dofs: Array, softening: Tensor | None = None) -> Coordinates:
    """The value means something only for a hinge or a slide."""
    value = qpos[:, model.mj.jnt_qposadr[model.mj.dof_jntid[dofs]].tolist()]
    at = Coordinates(dofs[:, None], torch.ones_like(value)[..., None], value, model.mj.dof_invweight0[dofs])
    return at if softening is None else at._replace(softening=softening[:, dofs.tolist()])


def tendon_coordinate(model: Model, tendons: Tendons, tendon: int) -> Coordinates:
    dofs, its = tendon_dofs(model, tendon) or [0], slice(tendon, tendon + 1)
    jacobian, length = tendons.jacobian[:, its, dofs], tendons.length[:, its]
    return Coordinates(np.array([dofs]), jacobian, length, model.mj.tendon_invweight0[its], {tendon: 1.0})


def friction_rows(
    model: Model, tendons: Tendons, qpos: Tensor, qvel: Tensor, scale: Tensor | None, softening: Tensor | None = None
) -> list[Rows]:
    mj, found = model.mj, []

    def add(at: Coordinates, most: Tensor, solref: Array, solimp: Array) -> None:
        at = at._replace(value=torch.zeros_like(at.value))
        found.append(soft_rows(at, qvel, softness_of(mj, solref, solimp), at.value, -most, most))

    if is_disabled(mj, "FRICTIONLOSS"):
        return []
    if len(dofs := np.flatnonzero(mj.dof_frictionloss)):
        most = scaled(qvel.new_tensor(mj.dof_frictionloss), scale)[..., dofs.tolist()]
        add(joint_coordinates(model, qpos, dofs, softening), most, mj.dof_solref[dofs], mj.dof_solimp[dofs])
    for tendon in np.flatnonzero(mj.tendon_frictionloss).tolist():
        most = qvel.new_tensor(mj.tendon_frictionloss[tendon])
        add(tendon_coordinate(model, tendons, tendon), most, mj.tendon_solref_fri[tendon], mj.tendon_solimp_fri[tendon])
    return found


def limit_rows(
    model: Model, tendons: Tendons, qpos: Tensor, qvel: Tensor, softening: Tensor | None = None
) -> list[Rows]:
    mj, found = model.mj, []
    if is_disabled(mj, "LIMIT"):
        return []
    if len(joints := np.flatnonzero(mj.jnt_limited & (mj.jnt_type > BALL))):
        at = joint_coordinates(model, qpos, mj.jnt_dofadr[joints], softening)
        soft = softness_of(mj, mj.jnt_solref[joints], mj.jnt_solimp[joints])
        found += _within(at, qvel, soft, mj.jnt_range[joints], mj.jnt_margin[joints])
    for joint in np.flatnonzero(mj.jnt_limited & (mj.jnt_type == BALL)):
        turn, dof = rotation_vector(qpos[:, None, mj.jnt_qposadr[joint] :][..., :4]), mj.jnt_dofadr[joint]
        room = mj.jnt_range[joint].max() - mj.jnt_margin[joint] - norm(turn)
        at = Coordinates(dof + np.arange(3)[None], -unit(turn), room, mj.dof_invweight0[[dof]])
        at = at._replace(softening=None if softening is None else softening[:, dof, None])
        found.append(_one_sided(at, qvel, softness_of(mj, mj.jnt_solref[joint], mj.jnt_solimp[joint])))
    for tendon in np.flatnonzero(mj.tendon_limited).tolist():
        soft = softness_of(mj, mj.tendon_solref_lim[tendon], mj.tendon_solimp_lim[tendon])
        at = tendon_coordinate(model, tendons, tendon)
        found += _within(at, qvel, soft, mj.tendon_range[[tendon]], mj.tendon_margin[[tendon]])
    return found


def _within(at: Coordinates, qvel: Tensor, soft: Softness, ranges: Array, margins: Array) -> list[Rows]:
    """The nearer limit. The farther one can act too, but only where the margins overlap."""
    room = qvel.new_tensor(np.ptp(ranges, axis=1) / 2 - margins)
    off_centre = at.value - qvel.new_tensor(ranges.mean(1))
    inwards = 1 - 2 * (off_centre > 0).to(qvel.dtype)
    signs = [inwards, -inwards] if (np.ptp(ranges, axis=1) < 2 * margins).any() else [inwards]
    rows = []
    for sign in signs:
        side = at._replace(jacobian=sign[..., None] * at.jacobian, value=room + sign * off_centre)
        rows.append(_one_sided(side._replace(by_tendon=dict.fromkeys(at.by_tendon, sign)), qvel, soft))
    return rows


def _one_sided(at: Coordinates, qvel: Tensor, soft: Softness) -> Rows:
    rows = soft_rows(at, qvel, soft, -at.value, 0, UNBOUNDED)
    return rows._replace(weight=rows.weight.where(at.value < 0, 0))

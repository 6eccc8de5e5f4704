"""Equality constraints, which close loops and couple joints or tendons. Source: #equality."""

from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.constraints import UNBOUNDED, Coordinates, Rows, joint_coordinates, soft_rows, tendon_coordinate
from apg_bench.physics.impedance import softness_of
from apg_bench.physics.kinematics import Pose, body_quaternion, jacobian_rows, of_links
from apg_bench.physics.model import Array, Frames, Model, is_disabled
from apg_bench.physics.smooth import LinkMotions
from apg_bench.physics.spatial import conjugate, cross, dot, norm, quaternion_product, times, velocity_at, wrench_at
from apg_bench.physics.tendons import Tendons

CONNECT, WELD, JOINT, TENDON = range(4)


class Anchors(NamedTuple):
    """The two ends of a connect or a weld."""

    bodies: Array  # [2]
    frames: Frames
    quats: Array  # [2, 4]: in their bodies, the orientations that a weld makes equal.


def active_equalities(model: Model) -> list[int]:
    return [] if is_disabled(model.mj, "EQUALITY") else np.flatnonzero(model.mj.eq_active0).tolist()


def ties_to_mocap(mj: Any) -> list[str]:
    """Warnings. A scene for teleoperation drags a hand by a mocap body, which here stays put and pins the hand."""
    found = []
    for number in np.flatnonzero(np.isin(mj.eq_type, [CONNECT, WELD]) & mj.eq_active0).tolist():
        held, mocap = sorted(map(mj.body, _ends(mj, number)[0]), key=lambda body: body.mocapid[0])
        if held.mocapid[0] < 0 <= mocap.mocapid[0]:
            found.append(
                f"An equality ties {held.name} to the mocap body {mocap.name}, which no task moves. If {held.name} is "
                "to move, remove that equality, or give the robot's own file in place of the scene."
            )
    return found


def equality_rows(
    model: Model,
    pose: Pose,
    motions: LinkMotions,
    tendons: Tendons,
    qpos: Tensor,
    qvel: Tensor,
    softening: Tensor | None = None,
) -> list[Rows]:
    mj, found = model.mj, []
    for number in active_equalities(model):
        if mj.eq_type[number] in (CONNECT, WELD):
            at, bias = _joined(model, number, pose, motions, qpos)
            depth = norm(at.value)[:, None]
        else:
            at = _coupled(model, number, tendons, qpos, softening)
            bias, depth = torch.zeros_like(at.value), at.value.abs()
        soft = softness_of(mj, mj.eq_solref[number], mj.eq_solimp[number])
        rows = soft_rows(at, qvel, soft, depth, -UNBOUNDED, UNBOUNDED)
        found.append(rows._replace(aref=rows.aref - bias))
    return found


def equality_wrenches(model: Model, pose: Pose, qpos: Tensor, forces: Tensor) -> Tensor:
    """Row forces [n, row], with the equalities' rows first -> the equalities' wrench on each body [n, body, 6]."""
    mj, wrenches = model.mj, [forces.new_zeros(len(forces), 6)] * model.mj.nbody
    for number in active_equalities(model):
        rows = {CONNECT: 3, WELD: 6}.get(mj.eq_type[number], 1)
        own, forces = forces[:, :rows], forces[:, rows:]
        if rows > 1:
            anchors = _anchors(model, number)
            torque = times(_turning(model, number, qpos)[1].mT, own[:, 3:]) if rows == 6 else 0.0
            points = pose.place(anchors.frames).pos.unbind(1)
            for body, point, sign in zip(anchors.bodies, points, (1, -1), strict=True):
                wrenches[body] = wrenches[body] + sign * wrench_at(point, own[:, :3], torque)
    return torch.stack(wrenches, 1)


def _coupled(model: Model, number: int, tendons: Tendons, qpos: Tensor, softening: Tensor | None) -> Coordinates:
    """The first joint or tendon is a polynomial of the second, each measured from the reference pose."""
    mj, coefficients = model.mj, model.mj.eq_data[number, :5]

    def coordinate(target: int) -> Coordinates:
        if mj.eq_type[number] == JOINT:
            at, rest = (
                joint_coordinates(model, qpos, mj.jnt_dofadr[[target]], softening),
                mj.qpos0[mj.jnt_qposadr[target]],
            )
        else:
            at, rest = tendon_coordinate(model, tendons, target), mj.tendon_length0[target]
        return at._replace(value=at.value - rest)

    first = coordinate(mj.eq_obj1id[number])
    if mj.eq_obj2id[number] < 0:
        return first._replace(value=first.value - coefficients[0])
    second = coordinate(mj.eq_obj2id[number])
    powers = torch.stack([second.value**power for power in range(5)], -1)
    value = first.value - dot(powers, qpos.new_tensor(coefficients))
    slope = dot(powers[..., :4], qpos.new_tensor(np.polynomial.polynomial.polyder(coefficients)))[..., None]
    dofs = np.union1d(first.dofs, second.dofs)
    own, other = (at.jacobian @ qpos.new_tensor(dofs == at.dofs.T) for at in (first, second))
    by_tendon = {**first.by_tendon, **dict.fromkeys(second.by_tendon, -slope[..., 0])}
    at = Coordinates(dofs[None], own - slope * other, value, first.invweight + second.invweight, by_tendon)
    if first.softening is None or second.softening is None:
        return at
    share = float(first.invweight[0] / at.invweight[0])
    return at._replace(softening=second.softening.lerp(first.softening, share))


def _joined(model: Model, number: int, pose: Pose, motions: LinkMotions, qpos: Tensor) -> tuple[Coordinates, Tensor]:
    """The gap between two anchors, and its acceleration [n, row] while no joint accelerates."""
    mj, anchors = model.mj, _anchors(model, number)
    links, points, local = anchors.frames.links, pose.place(anchors.frames).pos, pose.in_trees.place(anchors.frames).pos
    velocity, bias = (of_links(part, links) for part in motions)
    drift = velocity_at(bias, local) + cross(velocity[..., :3], velocity_at(velocity, local))
    value, drift = points[:, 0] - points[:, 1], drift[:, 0] - drift[:, 1]
    wrenches = wrench_at(points[:, :, None], qpos.new_tensor(np.eye(3)))
    if mj.eq_type[number] == WELD:
        twist, rate = _turning(model, number, qpos)
        angular, angular_bias = velocity[..., :3], bias[:, 0, :3] - bias[:, 1, :3]
        turning = _turning_drift(model, number, qpos, angular[:, 0], angular[:, 1]) + times(rate, angular_bias)
        value, drift = torch.cat([value, twist], -1), torch.cat([drift, turning], -1)
        wrenches = torch.cat([wrenches, torch.nn.functional.pad(rate, (0, 3))[:, None].expand(-1, 2, -1, -1)], 2)
    jacobian = sum(
        jacobian_rows(pose, wrenches[:, end], sign * model.moves[links[end]]) for end, sign in enumerate((1, -1))
    )
    dofs, rows = np.flatnonzero(model.moves[links].any(0)).tolist() or [0], value.shape[1]
    invweight = mj.body_invweight0[anchors.bodies].sum(0).repeat(3)[:rows]
    return Coordinates(np.tile(dofs, (rows, 1)), jacobian[..., dofs], value, invweight), drift  # type: ignore[index]


def _ends(mj: Any, number: int) -> tuple[Array, Array | None]:
    """A connect's or weld's two bodies, and its two sites if it has them."""
    ends = np.array([mj.eq_obj1id[number], mj.eq_obj2id[number]])
    return (mj.site_bodyid[ends], ends) if mj.eq_objtype[number] == int(mujoco.mjtObj.mjOBJ_SITE) else (ends, None)


def _anchors(model: Model, number: int) -> Anchors:
    mj, data = model.mj, model.mj.eq_data[number]
    ends, sites = _ends(mj, number)
    if sites is not None:
        return Anchors(ends, model.sites.take(sites), mj.site_quat[sites])
    offsets, bodies = data[:6].reshape(2, 3, 1)[:: -1 if mj.eq_type[number] == WELD else 1], model.bodies.take(ends)
    frames = bodies._replace(pos=bodies.pos + (bodies.mat @ offsets)[..., 0])
    return Anchors(ends, frames, np.array([data[6:10], [1, 0, 0, 0]]))


def _orientations(model: Model, number: int, qpos: Tensor) -> tuple[Tensor, Tensor]:
    """A weld's first quaternion times its torquescale, and the inverse of its second."""
    anchors = _anchors(model, number)
    ends = zip(anchors.bodies, anchors.quats, strict=True)
    first, second = (quaternion_product(body_quaternion(model, qpos, b), qpos.new_tensor(quat)) for b, quat in ends)
    return first * model.mj.eq_data[number, 10], conjugate(second)


def _sandwich(back: Tensor, middle: Tensor, first: Tensor) -> Tensor:
    return quaternion_product(quaternion_product(back, middle), first)[..., 1:]


def _pure(vector: Tensor) -> Tensor:
    return torch.nn.functional.pad(vector, (1, 0))


def _turning(model: Model, number: int, qpos: Tensor) -> tuple[Tensor, Tensor]:
    """A weld's rotation error [n, 3], and the matrix [n, 3, 3] from the relative angular velocity to its rate."""
    first, back = _orientations(model, number, qpos)
    rate = _sandwich(back[:, None], _pure(qpos.new_tensor(np.eye(3) / 2)), first[:, None]).mT
    return quaternion_product(back, first)[:, 1:], rate


def _turning_drift(model: Model, number: int, qpos: Tensor, angular: Tensor, other: Tensor) -> Tensor:
    """[n, 3]: how the rotation error's rate changes while the two bodies keep these angular velocities."""
    first, back = _orientations(model, number, qpos)
    gap = _pure((angular - other) / 4)
    return _sandwich(back, quaternion_product(gap, _pure(angular)) - quaternion_product(_pure(other), gap), first)

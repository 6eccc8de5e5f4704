"""Actuators: a transmission, an activation that follows the control, and an affine force. Source: #actuation-model."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.kinematics import Pose, jacobian_rows
from apg_bench.physics.model import BALL, FREE, Array, Model, is_disabled
from apg_bench.physics.spatial import dot, rotation_matrix, rotation_vector, times, wrench_at
from apg_bench.physics.tendons import Tendons
from apg_bench.physics.variation import Variation, scaled

JOINT, JOINT_IN_PARENT, SLIDER_CRANK, TENDON, SITE = range(5)  # Transmissions.
STATELESS, INTEGRATOR, FILTER, FILTER_EXACT = range(4)  # Dynamics.


class Transmission(NamedTuple):
    length: Tensor  # [n, actuator]
    velocity: Tensor  # [n, actuator]
    moment: Tensor  # [n, actuator, dof]


class Actuation(NamedTuple):
    force: Tensor  # [n, actuator]
    joint_force: Tensor  # [n, dof]
    act_dot: Tensor  # [n, activation]
    damping: Tensor  # [n, actuator]: how fast the force falls with the velocity.
    free_moment: Tensor  # [n, actuator, dof]: the moment on the dofs that are not at their limit of force.


def transmission_of(model: Model, pose: Pose, tendons: Tendons, qpos: Tensor, qvel: Tensor) -> Transmission:
    mj, lengths, moments = model.mj, [qpos[:, :0]], [qvel[:, None][:, :0]]
    for kind, target, gear in zip(mj.actuator_trntype, mj.actuator_trnid[:, 0], mj.actuator_gear, strict=True):
        if kind == TENDON:
            length, moment = gear[0] * tendons.length[:, target], gear[0] * tendons.jacobian[:, target]
        elif kind == SITE:
            pos, mat = pose.place(site := model.sites.take([target]))
            wrench = wrench_at(pos, *(times(mat, part) for part in qpos.new_tensor(gear).split(3)))
            length, moment = torch.zeros_like(qpos[:, 0]), jacobian_rows(pose, wrench, model.moves[site.links])[:, 0]
        else:
            length, moment = _on_joint(model, qpos, target, gear, kind == JOINT_IN_PARENT)
        lengths.append(length[:, None])
        moments.append(moment[:, None])
    moment = torch.cat(moments, 1)
    return Transmission(torch.cat(lengths, 1), times(moment, qvel), moment)


def _on_joint(model: Model, qpos: Tensor, joint: int, gears: Array, in_parent: bool) -> tuple[Tensor, Tensor]:
    mj, gear = model.mj, qpos.new_tensor(gears).expand(len(qpos), 6)
    kind, first, dof = mj.jnt_type[joint], mj.jnt_qposadr[joint], mj.jnt_dofadr[joint]
    length, moment = gear[:, 0] * qpos[:, first], gear[:, :1]
    if kind in (FREE, BALL):
        straight = 3 * (kind == FREE)
        quaternion, axis = qpos[:, first + straight :][:, :4], gear[:, straight:][:, :3]
        axis = times(rotation_matrix(quaternion).mT, axis) if in_parent else axis
        length = dot(rotation_vector(quaternion), axis) if kind == BALL else torch.zeros_like(length)
        moment = torch.cat([gear[:, :straight], axis], -1)
    return length, torch.nn.functional.pad(moment, (dof, mj.nv - dof - moment.shape[1]))


def actuation_of(
    model: Model, transmission: Transmission, act: Tensor, ctrl: Tensor, compensation: Tensor, variation: Variation
) -> Actuation:
    """`compensation` [n, dof] is the gravity compensation that the actuators provide."""
    mj, constant, (length, velocity, moment) = model.mj, ctrl.new_tensor, transmission
    if not mj.nu or is_disabled(mj, "ACTUATION"):
        idle = torch.zeros_like(ctrl)
        return Actuation(idle, torch.zeros_like(compensation), torch.zeros_like(act), idle, moment)
    ctrl = _limited(ctrl, mj.actuator_ctrllimited & (not is_disabled(mj, "CLAMPCTRL")), mj.actuator_ctrlrange)
    act_dot, drive = _activations(model, act, ctrl)
    if (turns := _full_turns(model)).any():  # A servo on a ball joint takes the shorter way round.
        drive = drive - constant(turns) * ((drive - length) / constant(np.where(turns, turns, 1))).round()
    is_on = _is_on(model)[:, None]
    gain = constant(mj.actuator_gainprm[:, :3] * np.where(mj.actuator_gaintype[:, None], 1, [1, 0, 0]) * is_on).T
    bias = constant(mj.actuator_biasprm[:, :3] * mj.actuator_biastype[:, None] * is_on).T
    by_speed = gain[2] * drive + scaled(bias[2], variation.servo_damping)
    wanted = (gain[0] + gain[1] * length) * drive + bias[0] + bias[1] * length + by_speed * velocity
    wanted = _within_tendon_limits(model, scaled(wanted, variation.gain))
    force = _limited(wanted, mj.actuator_forcelimited, mj.actuator_forcerange)

    summed = times(moment.mT, force) + compensation
    total = _limited(summed, is_limited := mj.jnt_actfrclimited[mj.dof_jntid], mj.jnt_actfrcrange[mj.dof_jntid])
    # At a limit, of the actuator or of its joint, the force no longer depends on the speed.
    damping = -scaled(by_speed, variation.gain) * _is_free(force, wanted, mj.actuator_forcelimited)
    on_joint = constant(mj.actuator_trntype <= JOINT_IN_PARENT)[:, None]  # MuJoCo checks only these for the limit.
    is_free = _is_free(total, summed, is_limited)[:, None]
    return Actuation(force, total, act_dot, damping, moment * (on_joint * is_free + (1 - on_joint)))


def along_tendons(model: Model, force: Tensor) -> Tensor:
    """[n, actuator] -> [n, tendon]"""
    mj = model.mj
    pulls = (mj.actuator_trntype == TENDON) & (mj.actuator_trnid[:, 0] == np.arange(mj.ntendon)[:, None])
    return times(force.new_tensor(pulls * mj.actuator_gear[:, 0]), force)


def next_act(model: Model, act: Tensor, act_dot: Tensor) -> Tensor:
    """[n, activation] after a time step."""
    mj, stateful, timestep = model.mj, _stateful(model), model.mj.opt.timestep
    lag = mj.actuator_dynprm[stateful, 0].clip(1e-15)
    span = np.where(mj.actuator_dyntype[stateful] == FILTER_EXACT, -lag * np.expm1(-timestep / lag), timestep)
    if is_disabled(mj, "ACTUATION"):
        return act
    after = act + act.new_tensor(span) * act_dot
    return _limited(after, mj.actuator_actlimited[stateful], mj.actuator_actrange[stateful])


def _activations(model: Model, act: Tensor, ctrl: Tensor) -> tuple[Tensor, Tensor]:
    """The activations' rates [n, activation], and the input that each gain multiplies [n, actuator]."""
    mj, constant, stateful = model.mj, ctrl.new_tensor, _stateful(model)
    if not stateful:
        return act, ctrl
    is_filter = mj.actuator_dyntype[stateful] != INTEGRATOR
    rate = np.where(is_filter, 1 / mj.actuator_dynprm[stateful, 0].clip(1e-15), 1) * _is_on(model)[stateful]
    act_dot = (ctrl[:, stateful] - constant(is_filter) * act) * constant(rate)
    felt = torch.where(constant(mj.actuator_actearly[stateful]).bool(), next_act(model, act, act_dot), act)
    sources = np.where(mj.actuator_dyntype == STATELESS, np.arange(mj.nu), mj.nu + mj.actuator_actadr)
    return act_dot, torch.cat([ctrl, felt], -1)[:, sources.tolist()]


def _within_tendon_limits(model: Model, force: Tensor) -> Tensor:
    """The actuators of a tendon are scaled together."""
    mj = model.mj
    for tendon in np.flatnonzero(mj.tendon_actfrclimited):
        is_its = force.new_tensor((mj.actuator_trntype == TENDON) & (mj.actuator_trnid[:, 0] == tendon))
        total = dot(force, is_its)[:, None]
        excess = total - total.clamp(*mj.tendon_actfrcrange[tendon])
        force = force * (1 - is_its * excess / total.where(excess != 0, 1))
    return force


def _full_turns(model: Model) -> Array:
    """[actuator]: the length of a whole turn for a position servo on a ball joint, and 0 for any other."""
    mj, on_joint = model.mj, model.mj.actuator_trntype <= JOINT_IN_PARENT
    on_ball = on_joint & (mj.jnt_type[mj.actuator_trnid[:, 0] * on_joint] == BALL)
    is_servo = (mj.actuator_gaintype == 0) & (mj.actuator_biastype == 1) & (mj.actuator_dyntype <= INTEGRATOR)
    is_servo &= mj.actuator_gainprm[:, 0] == -mj.actuator_biasprm[:, 1]
    return 2 * np.pi * np.linalg.norm(mj.actuator_gear[:, :3], axis=1) * (on_ball & is_servo)


def _stateful(model: Model) -> list[int]:
    return np.flatnonzero(model.mj.actuator_dyntype != STATELESS).tolist()


def _is_on(model: Model) -> Array:
    group = model.mj.actuator_group
    return ((model.mj.opt.disableactuator >> group.clip(0, 30)) & 1 == 0) | (group != group.clip(0, 30))


def _limited(values: Tensor, is_limited: Array, ranges: Array) -> Tensor:
    return torch.where(values.new_tensor(is_limited).bool(), values.clamp(*values.new_tensor(ranges).T), values)


def _is_free(limited: Tensor, wanted: Tensor, is_limited: Array) -> Tensor:
    return torch.where(wanted.new_tensor(is_limited).bool(), (limited == wanted).to(wanted.dtype), 1)

"""The dynamics without constraints: inertia, gravity, velocity products, springs, dampers and actuators."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from apg_bench.robots.files import is_disabled
from apg_bench.robots.kinematics import Pose, dof_groups
from apg_bench.robots.model import BALL, FREE, WORLD, Model
from apg_bench.robots.spatial import (
    blocks,
    cross,
    motion_cross,
    quaternion_product,
    rotation_vector,
    skew,
    times,
    wrench_cross,
)


@dataclass
class System:
    """The equations M a = f, with M and f spread over the links and the joints."""

    inertias: list[Tensor]  # Each link's [n, 6, 6].
    diagonal: Tensor  # [n, dof] or [dof]
    wrenches: list[Tensor]  # On each link, [n, 6].
    forces: Tensor  # [n, dof]


def link_terms(
    model: Model, pose: Pose, qvel: Tensor, mass_scales: Tensor | None
) -> tuple[list[Tensor], list[Tensor], dict[int, Tensor]]:
    """Each link's inertia, the wrench that gravity and its own motion put on it, and its velocity."""
    constant, still = qvel.new_tensor, qvel.new_zeros(len(qvel), 6)
    gravity = model.mj.opt.gravity * (not is_disabled(model.mj, "GRAVITY"))
    # The world accelerates upwards, which stands for gravity.
    velocities, biases = {WORLD: still}, {WORLD: still - constant([0, 0, 0, *gravity])}
    inertias, wrenches = [], []
    for number, link in enumerate(model.links):
        velocity, bias = velocities[link.parent], biases[link.parent]
        for group in dof_groups(link):
            motion = sum((pose.axes[dof] * qvel[:, dof, None] for dof in group), still)
            velocity, bias = velocity + motion, bias + motion_cross(velocity, motion)
        velocities[number], biases[number] = velocity, bias

        rotation, mass = pose.rotations[number], constant(link.mass)
        arm = skew(pose.positions[number] + times(rotation, constant(link.centre)))
        about_origin = rotation @ constant(link.inertia) @ rotation.mT - (mass * arm) @ arm
        inertia = blocks(about_origin, mass * arm, mass * constant(np.eye(3)))
        inertias.append(inertia if mass_scales is None else inertia * mass_scales[:, number, None, None])
        wrench = -times(inertias[-1], bias) - wrench_cross(velocity, times(inertias[-1], velocity))
        if link.lifted_mass:
            lift = constant(-link.lifted_mass * gravity).expand(len(qvel), 3)
            wrench = wrench + torch.cat([cross(pose.points([number], link.lifted_centre[None])[:, 0], lift), lift], -1)
        wrenches.append(wrench)
    return inertias, wrenches, velocities


def damping(model: Model) -> np.ndarray:
    return model.mj.dof_damping * (not is_disabled(model.mj, "DAMPER"))


def passive_forces(model: Model, qpos: Tensor, qvel: Tensor) -> Tensor:
    """[n, dof]"""
    mj, constant = model.mj, qpos.new_tensor
    stiffness = mj.jnt_stiffness[mj.dof_jntid] * (not is_disabled(mj, "SPRING"))
    stretch, stretches = qpos - constant(mj.qpos_spring), []
    for joint in (joint for link in model.links for joint in link.joints):
        first = joint.qpos + {FREE: 3, BALL: 0}.get(joint.kind, 1)
        stretches.append(stretch[:, joint.qpos : first])
        if joint.kind in (FREE, BALL):
            back = constant(mj.qpos_spring[first : first + 4] * [1, -1, -1, -1])
            stretches.append(rotation_vector(quaternion_product(back, qpos[:, first : first + 4])))
    return -constant(stiffness) * torch.cat(stretches, -1) - constant(damping(model)) * qvel


def actuator_forces(model: Model, qpos: Tensor, qvel: Tensor, ctrl: Tensor) -> tuple[Tensor, Tensor]:
    """The forces [n, dof], and the damping [n, dof] with which the servos oppose speed."""
    mj, constant = model.mj, qpos.new_tensor
    if not mj.nu or is_disabled(mj, "ACTUATION"):
        return torch.zeros_like(qvel), torch.zeros_like(qvel)
    joints, gears = mj.actuator_trnid[:, 0], mj.actuator_gear[:, 0]
    is_on = (mj.opt.disableactuator >> np.clip(mj.actuator_group, 0, 31)) & 1 == 0
    offset, by_length, by_speed = (mj.actuator_biasprm[:, :3] * (mj.actuator_biastype * is_on)[:, None]).T
    ctrl = _limited(ctrl, mj.actuator_ctrllimited & (not is_disabled(mj, "CLAMPCTRL")), mj.actuator_ctrlrange)
    wanted = constant(mj.actuator_gainprm[:, 0] * is_on) * ctrl + constant(offset)
    wanted = wanted + constant(by_length * gears) * qpos[:, mj.jnt_qposadr[joints].tolist()]
    wanted = wanted + constant(by_speed * gears) * qvel[:, mj.jnt_dofadr[joints].tolist()]
    force = _limited(wanted, mj.actuator_forcelimited, mj.actuator_forcerange)

    moments = np.eye(mj.nv)[mj.jnt_dofadr[joints]] * gears[:, None]
    summed = force @ constant(moments)
    total = _limited(summed, mj.jnt_actfrclimited[mj.dof_jntid], mj.jnt_actfrcrange[mj.dof_jntid])
    # At a limit, of the actuator or of its joint, the force no longer depends on the speed.
    is_free = constant(~mj.actuator_forcelimited.astype(bool)).bool() | (force == wanted)
    opposing = is_free.to(qvel.dtype) @ constant(-by_speed[:, None] * moments**2)
    return total, opposing * (total == summed)


def _limited(values: Tensor, is_limited: np.ndarray, ranges: np.ndarray) -> Tensor:
    return torch.where(values.new_tensor(is_limited).bool(), values.clamp(*values.new_tensor(ranges).T), values)

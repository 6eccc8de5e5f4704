"""What a bare model lacks for a task: servos, a free joint and a floor. Each function changes an `MjSpec`."""

from typing import Any

import mujoco
import numpy as np

from apg_bench._physics.model import BALL, FREE

SERVO_RATE = 20.0  # Radians a second: the natural frequency of the servos that a file without actuators is given.
_FULL_TORQUE_AT = 0.3  # Radians. A stiffer servo would spend its time at its limit.


def with_servos(spec: Any, least_stiffness: float = 0) -> str:
    """Critically damped, for the inertia that each joint moves in the reference pose."""
    change = "has no actuators, so each joint was given a position servo"
    if spec.option.integrator in (int(mujoco.mjtIntegrator.mjINT_EULER), int(mujoco.mjtIntegrator.mjINT_RK4)):
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        change += ", and the integrator was changed to implicitfast, which keeps them stable"
    for number, joint in enumerate(spec.joints):
        joint.name = joint.name or f"joint{number}"
    model = spec.compile()
    inertias = model.dof_M0[model.jnt_dofadr]
    least_inertia = 0.05 * np.max(inertias[model.jnt_type > BALL] if least_stiffness else model.dof_M0, initial=0)
    for joint in (joint for joint in spec.joints if model.jnt_type[joint.id] > BALL):
        inertia, most_torque = max(inertias[joint.id], least_inertia), model.jnt_actfrcrange[joint.id, 1] or np.inf
        stiffness = max(inertia * SERVO_RATE**2, min(least_stiffness, most_torque / _FULL_TORQUE_AT))
        servo = spec.add_actuator(target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        servo.set_to_position(kp=stiffness, kv=2 * (inertia * stiffness) ** 0.5)
    return change


def with_floor(spec: Any, height: float = 0) -> list[str]:
    """Unless something that never moves can be touched already."""
    model = spec.compile()
    if ((model.body_weldid[model.geom_bodyid] == 0) & (model.geom_type <= int(mujoco.mjtGeom.mjGEOM_HFIELD))).any():
        return []
    everything = 2**31 - 1
    spec.worldbody.add_geom(
        type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1], pos=[0, 0, height], contype=everything, conaffinity=everything
    )
    return ["has no floor, so it was given one"]


def on_its_legs(spec: Any) -> list[str]:
    """A URDF describes a robot alone, fixed at its first link. This sets it free above a floor, with servos."""
    changes, model = [], spec.compile()
    if model.jnt_type[0] != FREE:
        base = spec.bodies[int(model.body_rootid[model.jnt_bodyid[0]])]
        base.add_freejoint()
        changes.append(f"has a fixed base, so {base.name} was given a free joint")
    changes += with_floor(spec)
    model = spec.compile()
    data, joints = mujoco.MjData(model), np.flatnonzero(model.jnt_limited & (model.jnt_type > BALL))
    data.qpos[model.jnt_qposadr[joints]] = np.clip(0, *model.jnt_range[joints].T)
    mujoco.mj_kinematics(model, data)
    own = model.body_weldid[model.geom_bodyid] > 0
    below = np.abs(data.geom_xmat[:, 6:]) * model.geom_aabb[:, 3:] - data.geom_xmat[:, 6:] * model.geom_aabb[:, :3]
    data.qpos[2] -= np.min((data.geom_xpos[:, 2] - below.sum(1))[own], initial=0)
    if not model.nu:  # The legs carry the body's weight, at a lever of up to its height.
        changes.append(with_servos(spec, model.body_subtreemass[0] * 9.81 * max(data.qpos[2], 1e-3)))
    spec.add_key(name="home", qpos=data.qpos)
    return changes

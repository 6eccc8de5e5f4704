"""What a bare model lacks for a task: servos, a free joint and a floor. Each function changes an `MjSpec`."""

from typing import Any

import mujoco
import numpy as np

from apg_bench.physics.model import BALL, FREE
from apg_bench.robots.joints import masters, unique_names
from apg_bench.robots.urdf_import import weigh_base

SERVO_RATE = 20.0  # Radians a second: the natural frequency of the servos that a file without actuators is given.
_FULL_TORQUE_AT = 0.3  # Radians. A stiffer servo would spend its time at its limit.
EVERYTHING = 2**31 - 1  # As a contype or a conaffinity.
_EMPTY = mujoco.MjSpec()


def plain_defaults(spec: Any, revision: int) -> Any:
    """The default class for an element that a task adds: MuJoCo's own. Revisions 1 and 2 used the file's <default>."""
    return _EMPTY.default if revision > 2 else spec.default


def keep_masses(spec: Any, model: Any) -> None:
    """Under `settotalmass`, adding or deleting one body would change the masses of all the others."""
    if spec.compiler.settotalmass <= 0:
        return
    spec.compiler.settotalmass, spec.compiler.inertiafromgeom = -1, mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO
    for number, body in enumerate(spec.bodies[1:], 1):
        body.explicitinertial, body.fullinertia[0] = True, np.nan
        body.ialt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
        body.mass, body.inertia = model.body_mass[number], model.body_inertia[number]
        body.ipos, body.iquat = model.body_ipos[number], model.body_iquat[number]


def name_all(parts: list[Any], kind: str) -> None:
    for part, name in zip(parts, unique_names([part.name for part in parts], kind), strict=True):
        part.name = name


def set_free(base: Any, model: Any, revision: int) -> list[str]:
    """Gives the base a free joint. `model` was compiled while the base was still fixed."""
    weighed = weigh_base(base, model) if revision > 2 else []
    base.add_freejoint()
    return [f"has a fixed base, so {base.name} was given a free joint", *weighed]


def with_servos(spec: Any, revision: int, least_stiffness: float = 0) -> str:
    """Adds position servos, named after their joints and critically damped for the inertia in the reference pose."""
    change = "has no actuators, so each joint was given a position servo"
    if spec.option.integrator in (int(mujoco.mjtIntegrator.mjINT_EULER), int(mujoco.mjtIntegrator.mjINT_RK4)):
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        change += ", and the integrator was changed to implicitfast, which keeps them stable"
    name_all(spec.joints, "joint")
    model = spec.compile()
    inertias = model.dof_M0[model.jnt_dofadr]
    least_inertia = 0.05 * np.max(inertias[model.jnt_type > BALL] if least_stiffness else model.dof_M0, initial=0)
    followed = masters(model) if revision > 2 else {}
    for joint in (joint for joint in spec.joints if model.jnt_type[joint.id] > BALL and joint.id not in followed):
        inertia, most_torque = max(inertias[joint.id], least_inertia), model.jnt_actfrcrange[joint.id, 1] or np.inf
        stiffness = max(inertia * SERVO_RATE**2, min(least_stiffness, most_torque / _FULL_TORQUE_AT))
        servo = spec.add_actuator(plain_defaults(spec, revision), name=joint.name, target=joint.name)
        servo.trntype = mujoco.mjtTrn.mjTRN_JOINT
        servo.set_to_position(kp=stiffness, kv=2 * (inertia * stiffness) ** 0.5)
        if joint.id in followed.values():  # MuJoCo cannot hold a coupling against damping that dwarfs the inertia.
            joint.armature += inertia - inertias[joint.id]
    return change.replace("each joint", "each joint that follows no other") if followed else change


def with_floor(spec: Any, revision: int) -> list[str]:
    """Adds a plane, unless the model already has a fixed plane or height field."""
    model = spec.compile()
    if ((model.body_weldid[model.geom_bodyid] == 0) & (model.geom_type <= int(mujoco.mjtGeom.mjGEOM_HFIELD))).any():
        return []
    floor = spec.worldbody.add_geom(plain_defaults(spec, revision), type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1])
    floor.pos, floor.contype, floor.conaffinity = [0, 0, 0], EVERYTHING, EVERYTHING
    return ["has no floor, so it was given one"]


def on_its_legs(spec: Any, revision: int) -> list[str]:
    """A URDF describes a robot alone, fixed at its first link. This sets it free above a floor, with servos."""
    changes, model = list[str](), spec.compile()
    if model.jnt_type[0] != FREE:
        changes += set_free(spec.bodies[int(model.body_rootid[model.jnt_bodyid[0]])], model, revision)
    changes += with_floor(spec, revision)
    model = spec.compile()
    data, joints = mujoco.MjData(model), np.flatnonzero(model.jnt_limited & (model.jnt_type > BALL))
    data.qpos[model.jnt_qposadr[joints]] = np.clip(0, *model.jnt_range[joints].T)
    mujoco.mj_kinematics(model, data)
    own = model.body_weldid[model.geom_bodyid] > 0
    below = np.abs(data.geom_xmat[:, 6:]) * model.geom_aabb[:, 3:] - data.geom_xmat[:, 6:] * model.geom_aabb[:, :3]
    data.qpos[2] -= np.min((data.geom_xpos[:, 2] - below.sum(1))[own], initial=0)
    if not model.nu:  # The legs carry the body's weight, at a lever of up to its height.
        changes.append(with_servos(spec, revision, model.body_subtreemass[0] * 9.81 * max(data.qpos[2], 1e-3)))
    spec.add_key(name="home", qpos=data.qpos)
    return changes

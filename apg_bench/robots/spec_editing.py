"""Edits to an `MjSpec`, shared by the tasks that configure themselves from a robot's file."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.robots.actuators import Actuators, overlap
from apg_bench.robots.completion import name_all
from apg_bench.robots.meshes import some_of


class Servos(NamedTuple):
    """torque = stiffness (target - position) - damping speed, within `limits`. Each field is [joint]."""

    joints: np.ndarray
    stiffness: np.ndarray
    damping: np.ndarray
    limits: np.ndarray  # [2, joint]

    def described(self, mj: Any) -> dict[str, Any]:
        """As a controller's metadata. JSON has no infinity."""
        return {
            "joint_names": [mj.joint(joint).name for joint in self.joints],
            "stiffness": self.stiffness.tolist(),
            "damping": self.damping.tolist(),
            "torque_limits": self.limits.clip(-1e30, 1e30).T.tolist(),
        }


def torque_limits(mj: Any, revision: int) -> np.ndarray:
    """[2, actuator]: the most that the file lets each one give its joint."""
    actuators = Actuators(mj)
    if revision > 2:
        return actuators.stall_torques()
    is_motor = ~actuators.is_servo & ~actuators.is_speed_servo
    return np.where(is_motor, overlap(actuators.offered(), actuators.torque_range), actuators.torque_range)


def too_weak(mj: Any, joints: np.ndarray, torques: np.ndarray, limits: np.ndarray, pose: str) -> list[str]:
    """A note, if any of the `joints` needs a torque beyond its `limits` [2, joint] to hold a pose against gravity."""
    allowed = np.abs(np.where(torques < 0, *limits)) + mj.dof_frictionloss[mj.jnt_dofadr[joints]]
    if not (is_weak := np.abs(torques) > allowed).any():
        return []
    worst = (np.abs(torques) - allowed).argmax()
    return [
        f"The motors of {some_of([mj.joint(joint).name for joint in joints[is_weak]])} cannot hold {pose}: "
        f"{mj.joint(joints[worst]).name} needs {abs(torques[worst]):.3g} N m, and has {allowed[worst]:.3g}. "
        "Check the file's torque limits (a URDF's effort) and masses."
    ]


def name_parts(spec: Any) -> None:
    """A controller and its script find joints and feet by their names."""
    if all(part.name for part in (*spec.joints, *spec.bodies)):
        return
    spec.compile()
    name_all(sorted(spec.joints, key=lambda joint: joint.id), "joint")
    name_all(sorted(spec.bodies, key=lambda body: body.id), "body")


def make_servo(actuator: Any, stiffness: float, damping: float, limits: np.ndarray) -> None:
    """Makes an actuator a position servo with a gear of 1. It keeps the inertia and damping that it gives its joint."""
    gear = actuator.gear[0]
    actuator.armature, actuator.gear = actuator.armature * gear**2, [1, 0, 0, 0, 0, 0]
    actuator.damping = actuator.damping * np.abs(gear) ** (2 + np.arange(len(actuator.damping)))
    actuator.gainprm[:] = actuator.biasprm[:] = 0
    actuator.set_to_position(kp=stiffness, kv=damping)
    actuator.ctrllimited, actuator.inheritrange = False, 0
    actuator.forcelimited, actuator.forcerange = True, limits.clip(-1e9, 1e9)


def replace_actuators(spec: Any, servos: Servos) -> None:
    """The servos act at once, since the task has a delay of its own."""
    for key in list(spec.keys):
        spec.delete(key)
    for actuator, *servo in zip(spec.actuators, servos.stiffness, servos.damping, servos.limits.T, strict=True):
        actuator.dyntype, actuator.actdim, actuator.actlimited = mujoco.mjtDyn.mjDYN_NONE, -1, False
        actuator.delay, actuator.nsample, actuator.plugin.active = 0, 0, False
        make_servo(actuator, *servo)
    spec.option.integrator, spec.option.disableactuator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST, 0


def replace_actuators_of_revision_2(spec: Any, servos: Servos) -> None:
    """As release eedc99c did, for its stored runs: new ones, which take the file's defaults."""
    model = spec.compile()
    for element in [*spec.keys, *spec.actuators]:
        spec.delete(element)
    for joint, stiffness, damping, limits in zip(*servos[:3], servos.limits.T, strict=True):
        servo = spec.add_actuator(target=model.joint(joint).name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        servo.set_to_position(kp=stiffness, kv=damping)
        servo.gear, servo.ctrllimited, servo.inheritrange = [1, 0, 0, 0, 0, 0], False, 0
        servo.forcelimited, servo.forcerange = True, limits.clip(-1e9, 1e9)
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST


def place_in_world(spec: Any, geom: Any, position: Any) -> None:
    """A fixed geom gets the world's axes, whatever bodies and frames hold it."""
    geom.pos, geom.quat, geom.alt.type = [0, 0, 0], [1, 0, 0, 0], mujoco.mjtOrientation.mjORIENTATION_QUAT
    mujoco.mj_kinematics(model := spec.compile(), data := mujoco.MjData(model))
    turn = data.geom_xmat[geom.id].reshape(3, 3)
    geom.pos = (position - data.geom_xpos[geom.id]) @ turn
    mujoco.mju_mat2Quat(geom.quat, turn.T.flatten())


def keep_contacts(spec: Any, *couples: tuple[set[int], set[int]]) -> None:
    """Only the geoms of a couple's first set go on touching those of its second."""
    model = spec.compile()
    for pair in list(spec.pairs):
        ends = {model.geom(pair.geomname1).id, model.geom(pair.geomname2).id}
        if not any(ends & first and ends & second for first, second in couples):
            spec.delete(pair)
    for geom in (geom for geom in spec.geoms if geom.contype | geom.conaffinity):
        geom.contype, geom.conaffinity = (
            sum(2**bit for bit, couple in enumerate(couples) if geom.id in couple[side]) for side in (0, 1)
        )


def exclude_overlaps(spec: Any, *poses: np.ndarray) -> list[str]:
    """A URDF does not say which links may touch, and the convex hulls of neighbours often overlap in every pose."""
    data, geoms = mujoco.MjData(model := spec.compile()), []
    for data.qpos in poses:
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        geoms.append(data.contact.geom[data.contact.dist < 0])
    bodies = np.unique(np.sort(model.geom_bodyid[np.concatenate(geoms)], 1), axis=0)
    couples = [[model.body(body).name for body in couple] for couple in bodies if model.body_weldid[couple].all()]
    for first, second in couples:
        spec.add_exclude(bodyname1=first, bodyname2=second)
    names = some_of([" and ".join(couple) for couple in couples])
    return [f"has links that overlap at rest, so they may pass through each other: {names}"] if couples else []


def drop_visual_meshes(spec: Any) -> None:
    """They can be 100 MB, in each thread's copy of the model. Their geoms become dots, and keep their mass."""
    model = spec.compile()
    solid, meshed = solid_geoms(model), [geom for geom in spec.geoms if geom.type == mujoco.mjtGeom.mjGEOM_MESH]
    visual = [geom for geom in meshed if geom.id not in solid and not model.geom_fluid[geom.id, 0]]
    if not visual or spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE:
        return
    for geom in visual:
        body, compiled = geom.parent, model.body(geom.parent.id)
        if body.id and not body.explicitinertial:
            body.explicitinertial, body.mass, body.inertia = True, compiled.mass[0], compiled.inertia
            body.ipos, body.iquat = compiled.ipos, compiled.iquat
        geom.type, geom.meshname = mujoco.mjtGeom.mjGEOM_SPHERE, ""
        geom.size, geom.pos = [1e-3, 0, 0], model.geom_pos[geom.id]
    used = {geom.meshname for geom in spec.geoms}
    for mesh in [mesh for mesh in spec.meshes if mesh.name not in used]:
        spec.delete(mesh)


def fixed_geoms(mj: Any) -> set[int]:
    return set(np.flatnonzero(mj.body_weldid[mj.geom_bodyid] == 0))


def lowest_points(mj: Any, data: Any, geom: int) -> np.ndarray:
    """[point, 3]: the points of a geom's surface that could touch a level floor first."""
    kind, size, turn = mujoco.mjtGeom(mj.geom_type[geom]), mj.geom_size[geom], data.geom_xmat[geom].reshape(3, 3)
    if kind == mujoco.mjtGeom.mjGEOM_MESH:
        mesh = mj.geom_dataid[geom]
        return data.geom_xpos[geom] + mj.mesh_vert[mj.mesh_vertadr[mesh] :][: mj.mesh_vertnum[mesh]] @ turn.T
    if kind == mujoco.mjtGeom.mjGEOM_BOX:
        return data.geom_xpos[geom] + (size * (2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1)) @ turn.T
    if kind == mujoco.mjtGeom.mjGEOM_ELLIPSOID:
        return data.geom_xpos[geom][None] - turn @ (size**2 * turn[2]) / np.linalg.norm(size * turn[2])
    ends, down = data.geom_xpos[geom] + np.outer([-size[1], size[1]], turn[:, 2]), np.array([0, 0, -1.0])
    if kind == mujoco.mjtGeom.mjGEOM_SPHERE:
        return data.geom_xpos[geom][None] + size[0] * down
    if kind == mujoco.mjtGeom.mjGEOM_CYLINDER:
        down += turn[:, 2] * turn[2, 2]
        down /= max(np.linalg.norm(down), 0.1)
    return ends + size[0] * down


def solid_geoms(mj: Any) -> np.ndarray:
    """The geoms that can touch something."""
    is_solid = (mj.geom_contype | mj.geom_conaffinity) > 0
    is_solid[mj.pair_geom1] = is_solid[mj.pair_geom2] = True
    return np.flatnonzero(is_solid)

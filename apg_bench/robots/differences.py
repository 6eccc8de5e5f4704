"""How two models of one robot differ. Each is measured by what MuJoCo does with it, joint by joint."""

import copy
from collections.abc import Collection
from typing import Any

import mujoco
import numpy as np

from apg_bench.mujoco_log import silenced
from apg_bench.physics.model import BALL
from apg_bench.robots.joints import unique_names, velocity_limits

TOLERANCE = 1e-4
UNLIMITED = 1e6  # A larger torque counts as this one.


def differences(ours: Any, theirs: Any, ignored: Collection[str] = ()) -> list[str]:
    """A phrase for each quantity that differs. Either model may have a free base, a floor or loose things."""
    first, second = _joints(ours), _joints(theirs)
    if not (shared := [joint for joint in first if joint in second]):
        return ["they have no joint in common"]
    models = (ours, first), (theirs, second)
    masses = [mj.body_subtreemass[mj.body_rootid[mj.jnt_bodyid[ids[shared[0]]]]] for mj, ids in models]
    found = ["it weighs {:.4g} kg, and not {:.4g}".format(*masses)] if not _agree(*masses) else []
    scalar = [joint for joint in shared if joint[1] > BALL]
    own, other = (_measured(mj, [ids[joint] for joint in scalar]) for mj, ids in models)
    for quantity in (quantity for quantity in own if quantity in other and quantity not in ignored):
        pairs = zip(scalar, own[quantity], other[quantity], strict=True)
        names = [name for (name, _), *pair in pairs if not _agree(*pair)]
        found += [f"{names[0]} has another {quantity}"] if names else []
    plane = int(mujoco.mjtGeom.mjGEOM_PLANE)
    floors = [_surfaces(mj, np.flatnonzero(mj.geom_type == plane)[:1]) for mj in (ours, theirs)]
    found += ["its floor has another surface"] if all(map(len, floors)) and not _agree(*floors) else []
    return found + (["it has another gravity"] if not _agree(ours.opt.gravity, theirs.opt.gravity) else [])


def _joints(mj: Any) -> dict[tuple[str, int], int]:
    """Each joint's number, by its name and type. Nameless joints get the names that a task would give them."""
    names = unique_names([mj.joint(joint).name for joint in range(mj.njnt)], "joint")
    return {(name, int(mj.jnt_type[joint])): joint for joint, name in enumerate(names)}


@silenced()
def _measured(mj: Any, joints: list[int]) -> dict[str, Any]:
    """Each quantity's values [joint, ...], in one bent and moving pose."""
    mj, data, random = copy.copy(mj), mujoco.MjData(mj), np.random.default_rng(0)
    dofs, bodies = mj.jnt_dofadr[joints], mj.jnt_bodyid[joints]
    mj.opt.gravity[:] = mj.opt.wind[:] = 0
    mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    data.qpos[mj.jnt_qposadr[joints]] += random.uniform(-0.3, 0.3, len(joints))
    data.qvel[dofs] = random.uniform(1, 2, len(joints))
    mujoco.mj_forward(mj, data)
    inertias = np.zeros((len(joints), mj.nv))
    for row, dof in zip(inertias, dofs, strict=True):
        mujoco.mj_mulM(mj, data, row, np.eye(mj.nv)[dof])
    measured = {
        "load": data.qfrc_bias[dofs].copy(),
        "inertia": inertias[:, dofs],
        "damping or spring": data.qfrc_passive[dofs].copy(),
        "dry friction": mj.dof_frictionloss[dofs],
        "range": mj.jnt_range[joints] * mj.jnt_limited[joints, None],
        "velocity limit": velocity_limits(mj)[joints].clip(0, UNLIMITED),
        "shape or surface": [_surfaces(mj, np.flatnonzero(mj.body_weldid[mj.geom_bodyid] == body)) for body in bodies],
    }
    if mj.nu and mj.nu == mj.nactuator:
        measured |= {"servo gain": data.qfrc_actuator[dofs].copy(), "torque limit": _largest_torques(mj, data)[dofs]}
    return measured


def _largest_torques(mj: Any, data: Any) -> np.ndarray:
    """[dof, 2], at rest. A servo's `ctrlrange` bounds its aim, and not its torque."""
    mj.actuator_ctrllimited[mj.actuator_biasprm[:, 1] != 0] = False
    mj.actuator_dyntype[:] = mj.actuator_delay[:] = data.qvel[:] = 0
    mj.actuator_actadr[:], torques = -1, []
    for data.ctrl[:] in -1e9, 1e9:
        mujoco.mj_forward(mj, data)
        torques.append(data.qfrc_actuator.clip(-UNLIMITED, UNLIMITED))
    return np.sort(torques, 0).T


def _surfaces(mj: Any, geoms: np.ndarray) -> np.ndarray:
    """[geom, ...], of those that collide."""
    geoms = geoms[(mj.geom_contype | mj.geom_conaffinity)[geoms] > 0]
    fields = mj.geom_rbound, mj.geom_condim, mj.geom_friction, mj.geom_solref, mj.geom_solimp, mj.geom_priority
    return np.column_stack([field[geoms] for field in fields])


def _agree(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, TOLERANCE, 1e-9)

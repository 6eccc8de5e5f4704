"""An MJCF or URDF file as MuJoCo compiles it, and what in it the twin cannot follow."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError

MAX_DOFS, MAX_FILE_BYTES = 64, 2**25
SERVO_RATE = 20.0  # Radians a second: the natural frequency of the servos that a file without actuators is given.
Enable, Integrator = mujoco.mjtEnableBit, mujoco.mjtIntegrator


@contextmanager
def _quietly() -> Iterator[None]:
    """MuJoCo warns of attributes that it will drop one day, which Gymnasium's own files use."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


@_quietly()
def load(path: Path, add_servos: bool = False) -> tuple[Any, list[str]]:
    """The `MjModel`, and a sentence for each way in which the twin only approximates it."""
    if not path.is_file():
        raise UserError(f"{path}: no such model file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise UserError(f"{path}: a model file may have at most {MAX_FILE_BYTES // 2**20} MiB")
    try:
        spec, notes = mujoco.MjSpec.from_file(str(path)), list[str]()
        _check_size(path, len(spec.joints))
        try:
            model = spec.compile()
        except ValueError:
            notes += _strip_appearance(spec)
            model = spec.compile()
        if add_servos and not model.nu:
            model = _with_servos(spec, model)
            notes.append("has no actuators, so each joint was given a position servo")
    except (ValueError, mujoco.FatalError) as error:
        raise UserError(f"{path}: {' '.join(str(error).split())}") from None
    _check_size(path, model.nv)
    if refused := [name for name, is_there in _unsupported(model).items() if is_there]:
        raise UserError(f"{path} uses {', '.join(refused)}, which apg-bench cannot simulate")
    return model, notes + [text for text, is_there in _approximated(model).items() if is_there]


def is_disabled(model: Any, flag: str) -> bool:
    """`flag` is one of MuJoCo's, as in "GRAVITY". Turning constraints off turns off each kind."""
    flags = [flag, "CONSTRAINT"] if flag in ("CONTACT", "LIMIT", "FRICTIONLOSS", "EQUALITY") else [flag]
    return any(model.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{name}")) for name in flags)


def _check_size(path: Path, dofs: int) -> None:
    if not 0 < dofs <= MAX_DOFS:
        raise UserError(f"{path} has {dofs} degrees of freedom; a model may have 1 to {MAX_DOFS}")


def _unsupported(m: Any) -> dict[str, Any]:
    tendon_forces = [m.tendon_limited, m.tendon_stiffness, m.tendon_damping, m.tendon_frictionloss, m.tendon_armature]
    on_joints = m.actuator_trntype <= int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)
    return {
        "equality constraints": m.eq_active0.any() and not is_disabled(m, "EQUALITY"),
        "tendon forces or limits": any(
            each.any() for each in (*tendon_forces, m.tendon_stiffnesspoly, m.tendon_dampingpoly)
        ),
        "fluid forces": m.opt.density or m.opt.viscosity,
        "flexible bodies": m.nflex,
        "plugins that make forces": (m.body_plugin >= 0).any() or (m.actuator_plugin >= 0).any(),
        "actuators on tendons, sites or bodies": not on_joints.all(),
        "actuators on ball or free joints": (m.jnt_type[m.actuator_trnid[on_joints, 0]] < 2).any(),
        "actuators with their own dynamics or delay": m.na or m.actuator_delay.any(),
        "actuators that are not motors or servos": (m.actuator_gaintype > 0).any() or (m.actuator_biastype > 1).any(),
        "actuators' own damping or armature": m.actuator_damping.any()
        or m.actuator_dampingpoly.any()
        or m.actuator_armature.any(),
        "polynomial or plastic springs and dampers": m.jnt_stiffnesspoly.any() or m.dof_dampingpoly.any() or m.nplastic,
        "adhesion or moving surfaces": m.geom_adhesion.any() or m.pair_adhesion.any() or m.geom_surfacevel.any(),
    }


def _approximated(m: Any) -> dict[str, Any]:
    usual = mujoco.MjOption()
    harmless = int(Enable.mjENBL_ENERGY) | int(Enable.mjENBL_FWDINV) | int(Enable.mjENBL_INVDISCRETE)
    flags = [
        name[7:].lower()
        for name, bit in Enable.__members__.items()
        if name[:7] == "mjENBL_" and m.opt.enableflags & int(bit) & ~harmless
    ]
    integrator = Integrator(m.opt.integrator).name.removeprefix("mjINT_").lower()
    return {
        "has elliptic friction cones, which the twin approximates by pyramids": m.opt.cone != usual.cone,
        f"has the integrator {integrator}, for which the twin uses implicitfast": integrator
        in ("implicit", "discrete"),
        "has the noslip solver, which the twin leaves out": m.opt.noslip_iterations,
        f"has the flags {', '.join(flags)}, which the twin ignores": flags,
        "sends gravity compensation through actuators, which the twin does not limit": (
            m.jnt_actgravcomp & m.jnt_actfrclimited
        ).any(),
    }


def _strip_appearance(spec: Any) -> list[str]:
    """Remove what needs other files or plugins, which may be missing. Returns notes on what that changes."""
    meshes = [geom for geom in spec.geoms if geom.type == mujoco.mjtGeom.mjGEOM_MESH]
    weighs = any(not geom.parent.explicitinertial and geom.mass != 0 and geom.density != 0 for geom in meshes)
    collides = any(geom.contype or geom.conaffinity for geom in meshes)
    for item in (*spec.geoms, *spec.sites, *spec.tendons):
        item.material = ""
    for item in (*spec.sensors, *spec.cameras, *spec.skins, *meshes, *spec.meshes, *spec.materials, *spec.textures):
        spec.delete(item)
    lost = " and ".join(name for name, is_lost in (("collisions", collides), ("masses", weighs)) if is_lost)
    return [f"has meshes that cannot be read, so their {lost} are left out"] if lost else []


def _with_servos(spec: Any, model: Any) -> Any:
    """Critically damped, for the inertia that each joint moves in the reference pose."""
    spec.option.integrator = Integrator.mjINT_IMPLICITFAST
    for number, joint in enumerate(spec.joints):
        joint.name = joint.name or f"joint{number}"
        if model.jnt_type[joint.id] >= 2:
            inertia = max(model.dof_M0[model.jnt_dofadr[joint.id]], 0.05 * np.max(model.dof_M0))
            servo = spec.add_actuator(target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            servo.set_to_position(kp=inertia * SERVO_RATE**2, kv=2 * inertia * SERVO_RATE)
    return spec.compile()

"""An MJCF or URDF file as MuJoCo compiles it, and what in it the twin cannot follow."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench._mujoco_log import silenced
from apg_bench.config._model_files import elements
from apg_bench.errors import UserError
from apg_bench.robots._assets import compile_without_missing

MAX_DOFS, MAX_FILE_BYTES = 64, 2**25
SERVO_RATE = 20.0  # Radians a second: the natural frequency of the servos that a file without actuators is given.
Enable, Integrator = mujoco.mjtEnableBit, mujoco.mjtIntegrator
_JOINT_DOFS = 6, 3, 1, 1  # Free, ball, slide and hinge.


class _Loaded(NamedTuple):
    mj: Any
    changes: list[str]  # How the model differs from the file, in any simulator.
    approximations: list[str]  # How the twin differs from the model.


def load(path: Path, add_servos: bool = False) -> tuple[Any, list[str]]:
    """The `MjModel`, and a sentence for each way in which the twin differs from the file."""
    mj, changes, approximations = _load(path, add_servos)
    return mj, changes + approximations


@silenced()
def _load(path: Path, add_servos: bool) -> _Loaded:
    if not path.is_file():
        raise UserError(f"{path}: no such model file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise UserError(f"{path}: a model file may have at most {MAX_FILE_BYTES // 2**20} MiB")
    try:
        spec = _parsed(path)
        _check_size(path, sum(_JOINT_DOFS[int(joint.type)] for joint in spec.joints))  # A huge model compiles slowly.
        model, changes = compile_without_missing(spec, path.parent)
        if add_servos and not model.nu:
            model, change = _with_servos(spec, model)
            changes.append(change)
    except UnicodeDecodeError:
        raise UserError(f"{path} has a name that is not UTF-8; save it and the files it includes as UTF-8") from None
    except (ValueError, LookupError, mujoco.FatalError) as error:
        raise UserError(f"{path}: {' '.join(str(error).split())}") from None
    _check_size(path, model.nv)
    if refused := [name for name, is_there in _unsupported(model).items() if is_there]:
        raise UserError(f"{path} uses {', '.join(refused)}, which apg-bench cannot simulate")
    return _Loaded(model, changes, [text for text, is_there in _approximated(model).items() if is_there])


def _parsed(path: Path) -> Any:
    """The `MjSpec`. MuJoCo picks its parser by a lower-case suffix, so it reads the text under such a name."""
    found = list(elements(path))
    if not found:
        raise UserError(f"{path} is no MJCF or URDF file")
    for tag, attributes in found:
        if tag.startswith("xacro:") or any(re.search(r"\$[{(]", value) for value in attributes.values()):
            raise UserError(f"{path} still has xacro in it, at <{tag}>; expand it first: xacro FILE > robot.urdf")
    text = _as_utf8(path)
    if path.suffix in (".xml", ".urdf") and text == path.read_bytes():
        spec = mujoco.MjSpec.from_file(str(path))
    else:
        with mujoco.MjVfs() as files:
            files[name := f"{path.absolute()}.xml"] = text
            spec = mujoco.MjSpec.from_file(name, vfs=files)
    if found[0][0] == "robot":
        spec.compiler.fusestatic = False  # Or a URDF's fixed links, such as its tool, would lose their names.
    for item in (*spec.bodies, *spec.joints, *spec.geoms, *spec.sites, *spec.actuators, *spec.keys):
        _ = item.name  # One in another encoding raises now, and not in the middle of a run.
    return spec


def _as_utf8(path: Path) -> bytes:
    data = path.read_bytes()
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    try:
        data.decode()
        return data
    except UnicodeDecodeError:
        return data.decode("cp1252" if not declared else declared[1].decode(), "replace").encode()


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


def _with_servos(spec: Any, model: Any) -> tuple[Any, str]:
    """Critically damped, for the inertia that each joint moves in the reference pose."""
    change = "has no actuators, so each joint was given a position servo"
    if model.opt.integrator in (int(Integrator.mjINT_EULER), int(Integrator.mjINT_RK4)):
        spec.option.integrator = Integrator.mjINT_IMPLICITFAST
        change += ", and the integrator was changed to implicitfast, which keeps them stable"
    for number, joint in enumerate(spec.joints):
        joint.name = joint.name or f"joint{number}"
    model = spec.compile()
    for joint in spec.joints:
        if model.jnt_type[joint.id] >= 2:
            inertia = max(model.dof_M0[model.jnt_dofadr[joint.id]], 0.05 * np.max(model.dof_M0))
            servo = spec.add_actuator(target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            servo.set_to_position(kp=inertia * SERVO_RATE**2, kv=2 * inertia * SERVO_RATE)
    return spec.compile(), change

"""An MJCF or URDF file as MuJoCo compiles it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final, NamedTuple

import mujoco

from apg_bench.config.model_files import as_utf8, elements
from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced
from apg_bench.physics import support
from apg_bench.physics.model import is_disabled as is_disabled
from apg_bench.robots.completion import SERVO_RATE as SERVO_RATE
from apg_bench.robots.completion import keep_masses, with_servos
from apg_bench.robots.meshes import compile_without_missing
from apg_bench.robots.urdf_import import compile_urdf
from apg_bench.robots.urdf_xml import XACRO, Urdf, root_tag

MAX_DOFS = 128
MAX_FILE_BYTES = 2**25
REVISION: Final = 3  # Of how a file is read. A stored run keeps the one that it was trained with.
Enable = mujoco.mjtEnableBit
Integrator = mujoco.mjtIntegrator
_JOINT_DOFS = 6, 3, 1, 1  # Free, ball, slide and hinge.
_Edit = Callable[[Any], list[str]]  # It changes an `MjSpec`, and says how.


class Loaded(NamedTuple):
    mj: Any
    changes: list[str]  # How the model differs from the file, in any simulator.


def load(path: Path, add_servos: bool = False) -> tuple[Any, list[str]]:
    """The `MjModel`, and a sentence for each way in which the twin differs from the file."""
    mj, changes = load_model(path, add_servos)
    lacks = [f"has {name}, which the twin lacks" for name in support.missing_features(mj)]
    return mj, changes + lacks + support.approximations(mj)


def load_model(path: Path, add_servos: bool, edit: _Edit | None = None, revision: int = REVISION) -> Loaded:
    return Loaded(*load_spec(path, add_servos, edit, revision)[1:])


@contextmanager
def naming_errors(path: Path) -> Iterator[None]:
    """MuJoCo's, as errors of that file."""
    try:
        with silenced():
            yield
    except UnicodeDecodeError:
        raise UserError(f"{path} has a name that is not UTF-8; save it and the files it includes as UTF-8") from None
    except (ValueError, LookupError, mujoco.FatalError) as error:
        raise UserError(f"{path}: {' '.join(str(error).split())}") from None


def load_spec(path: Path, add_servos: bool, edit: _Edit | None, revision: int) -> tuple[Any, Any, list[str]]:
    """The `MjSpec`, the `MjModel`, and how they differ from the file."""
    if not path.is_file():
        raise UserError(f"{path}: no such model file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise UserError(f"{path}: a model file may have at most {MAX_FILE_BYTES // 2**20} MiB")
    with naming_errors(path):
        if revision > 2 and is_urdf(path):
            spec, model, changes = _load_urdf(path, Urdf(as_utf8(path).decode()))
        else:
            _refuse_xacro(path)
            spec = _parsed(path, as_utf8(path))
            model, changes = compile_without_missing(spec, path.parent, searches=revision > 2)
        if edit:
            spec.compiler.discardvisual = False  # A geom whose contacts are switched off must keep its number.
            if revision > 2:
                keep_masses(spec, model)
            changes += edit(spec)
            model = spec.compile()
        if add_servos and not model.nu:
            changes.append(with_servos(spec, revision))
            model = spec.compile()
    _check_size(path, model.nv)
    return spec, model, changes


def is_urdf(path: Path) -> bool:
    return path.is_file() and path.stat().st_size <= MAX_FILE_BYTES and root_tag(as_utf8(path).decode()) == "robot"


def _load_urdf(path: Path, urdf: Urdf) -> tuple[Any, Any, list[str]]:
    try:
        spec = _parsed(path, urdf.text())
        model, changes = compile_urdf(spec, path, urdf.velocity_limits)
    except ValueError:
        if not urdf.drop_looks():
            raise
        return _load_urdf(path, urdf)
    return spec, model, urdf.notes + changes


def _refuse_xacro(path: Path) -> None:
    for tag, attributes in elements(path):
        if tag.startswith("xacro:") or any(map(XACRO.search, attributes.values())):
            raise UserError(f"{path} still has xacro in it, at <{tag}>; expand it first: xacro FILE > robot.urdf")


def _parsed(path: Path, text: bytes) -> Any:
    """The `MjSpec`. MuJoCo picks its parser by a lower-case suffix, so it reads the text under such a name."""
    if not (root := root_tag(text.decode())):
        raise UserError(f"{path} is no MJCF or URDF file")
    if path.suffix in (".xml", ".urdf") and text == path.read_bytes():
        spec = mujoco.MjSpec.from_file(str(path))
    else:
        with mujoco.MjVfs() as files:
            files[name := f"{path.absolute()}.xml"] = text
            spec = mujoco.MjSpec.from_file(name, vfs=files)
    if root == "robot":
        spec.compiler.fusestatic = False  # Or a URDF's fixed links, such as its tool, would lose their names.
    for item in (*spec.bodies, *spec.joints, *spec.geoms, *spec.sites, *spec.actuators, *spec.keys):
        _ = item.name  # A name in another encoding raises now, and not in the middle of a run.
    _check_size(path, sum(_JOINT_DOFS[int(joint.type)] for joint in spec.joints))  # A huge model compiles slowly.
    return spec


def _check_size(path: Path, dofs: int) -> None:
    if not dofs:
        raise UserError(f"{path} has no joint that moves")
    if dofs > MAX_DOFS:
        raise UserError(f"{path} has {dofs} degrees of freedom; a model may have 1 to {MAX_DOFS}")

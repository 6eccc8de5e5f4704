"""A URDF with the meaning that it has in ROS, where MuJoCo's own reading differs. https://wiki.ros.org/urdf/XML"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from apg_bench.robots.joints import set_velocity_limit
from apg_bench.robots.meshes import compile_without_missing, convert, find_mesh, namesakes, some_of

DENSITY = 1000.0  # Of a link that has a mass, but neither an inertia nor a shape.
TOKEN_MASS = 1e-4  # Of the robot's. MuJoCo cannot move a link that weighs nothing.
THINNEST = 1e-3  # A repaired link's least second moment of mass, as a share of its largest.
MOST_GYRATION = 3.0  # A link's radius of gyration, over the radius of its shape.
HUGE_MESH = 5.0  # A mesh's radius, over the span of all the links.
# MuJoCo's default coupling is so soft that a light finger would give way by centimetres.
MIMIC_SOLREF = [0.005, 1]
MIMIC_SOLIMP = [0.99, 0.99, 0.001, 0.5, 2]
_OTHER_UP_AXIS = re.compile(rb"<up_axis>\s*[XY]_UP")
_CORNERS = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1


def compile_urdf(spec: Any, path: Path, velocity_limits: dict[str, float]) -> tuple[Any, list[str]]:
    """The `MjModel`, and notes on what had to be repaired or left out. `spec` is changed to match."""
    for link in (link for link in spec.bodies if link.mass < 0):
        raise ValueError(f"the link {link.name} has a negative mass")
    notes = _read_meshes(spec, path.parent)
    for joint, speed in velocity_limits.items():
        set_velocity_limit(spec, joint, speed)
    for mimic in spec.equalities:
        mimic.solref, mimic.solimp = MIMIC_SOLREF, MIMIC_SOLIMP
        spec.joint(mimic.name1).limited = mujoco.mjtLimited.mjLIMITED_FALSE  # Its master's limits bound it.
    _exclude_base(spec)
    if not _weighs_by_inertials(spec):
        model, lost = compile_without_missing(spec, path.parent, searches=True)
        notes += [*lost, *_in_millimetres(model)]
        return model, [*notes, "has its masses from its collision shapes, and not from <inertial> elements"]
    for geom in spec.geoms:
        geom.density = 0
    repaired = [link.name for link in spec.bodies[1:] if _repair_inertia(link)]
    massless, points = _without_inertia(spec)
    model, lost = compile_without_missing(spec, path.parent, searches=True)
    for link in (*massless, *points):
        _fill_shape(link, model)
    found = {
        "has impossible inertias, which were changed to the nearest possible ones": repaired,
        "has moving links without an inertia, which got that of their shape": [link.name for link in points],
        "has moving links without a mass, which got a token one": [link.name for link in massless],
        "has inertias that are far too large for their links' shapes, and were kept": _too_large(model),
    }
    notes += [f"{what}: {some_of(names)}" for what, names in found.items() if names]
    return spec.copy().compile() if massless or points else model, notes + lost + _in_millimetres(model)


def weigh_base(base: Any, model: Any) -> list[str]:
    """A base may weigh nothing while it is fixed, as it is in `model`. It needs a mass to be set free."""
    if model.body_mass[[link.id for link in _rigid(base)]].any():
        return []
    _make_ball(base, TOKEN_MASS * model.body_subtreemass[base.id])
    _fill_shape(base, model)
    return [f"has a trunk without a mass, {base.name}, which got a token one. Give it its true mass"]


def _read_meshes(spec: Any, folder: Path) -> list[str]:
    seen, solid = ({geom.meshname for geom in spec.geoms if bool(geom.contype) == each} for each in (False, True))
    turned = list[str]()
    found = {mesh.file: file for mesh in spec.meshes if (file := find_mesh(mesh.file, folder, spec.meshdir))}
    colliding = {mesh.file: found[mesh.file] for mesh in spec.meshes if mesh.name in solid and mesh.file in found}
    notes = [] if spec.strippath else namesakes(colliding)
    for mesh in spec.meshes:
        file = found.get(mesh.file)
        if file and mesh.name in solid and file.suffix.lower() == ".dae" and _OTHER_UP_AXIS.search(file.read_bytes()):
            turned.append(file.name)
        mesh.file = str(file or mesh.file)
        if not mesh.file.lower().endswith(".stl"):  # Of an .obj, MuJoCo would keep only the first object.
            convert(mesh, as_hull=mesh.name not in seen and _weighs_by_inertials(spec))
    if turned:
        notes.append(
            f"has collision meshes whose <up_axis> is not Z_UP: {some_of(list(dict.fromkeys(turned)))}. That is "
            "ignored, as in ROS. If they look turned in a render, correct the rpy of their <origin>"
        )
    return notes


def _in_millimetres(model: Any) -> list[str]:
    """A mesh has no unit of its own, and CAD programs often write millimetres."""
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    span = np.linalg.norm(np.ptp([*data.xpos[1:], *data.xipos[1:]], axis=0))
    is_solid_mesh = (model.geom_type == int(mujoco.mjtGeom.mjGEOM_MESH)) & (model.geom_contype > 0)
    if not (is_huge := is_solid_mesh & (model.geom_rbound > max(HUGE_MESH * span, 1))).any():
        return []
    names = some_of([model.mesh(mesh).name for mesh in np.unique(model.geom_dataid[is_huge])])
    return [
        f"has collision meshes up to {2 * model.geom_aabb[is_huge, 3:].max():.3g} m wide, on links that span "
        f'{span:.2g} m: {names}. If they are in millimetres, give each <mesh> scale="0.001 0.001 0.001"'
    ]


def _exclude_base(spec: Any) -> None:
    """A link never collides with its parent, but MuJoCo makes an exception of a parent that is fixed to the world."""
    for root in (root for root in spec.worldbody.bodies if not root.joints):
        base = list(_rigid(root))
        for moving in (child for link in base for child in link.bodies if child.joints):
            for first, second in ((first, second) for first in base for second in _rigid(moving)):
                if first.geoms and second.geoms:
                    spec.add_exclude(bodyname1=first.name, bodyname2=second.name)


def _weighs_by_inertials(spec: Any) -> bool:
    """Not if the file has none, or its <mujoco> element asks for the shapes' masses."""
    asks_for_shapes = spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE
    return not asks_for_shapes and any(link.mass > 0 for link in spec.bodies)


def _repair_inertia(link: Any) -> bool:
    """Returns whether the inertia was impossible. It is possible if no second moment of its mass is negative."""
    if np.isnan(link.fullinertia[0]):
        return False
    xx, yy, zz, xy, xz, yz = link.fullinertia
    tensor = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    moments, axes = np.linalg.eigh(np.trace(tensor) / 2 * np.eye(3) - tensor)
    if not link.mass or moments.max() <= 0:
        link.fullinertia[0] = np.nan
        return bool(link.mass)
    if moments.min() > 1e-12 * moments.max() and moments[:2].sum() > 10 * mujoco.mjMINVAL:
        return False
    second = axes * moments.clip(max(THINNEST * moments.max(), 1e-12)) @ axes.T
    link.fullinertia = (np.trace(second) * np.eye(3) - second)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    return bool(moments.min() < -THINNEST * moments.max())


def _without_inertia(spec: Any) -> tuple[list[Any], list[Any]]:
    """The moving links that have no mass, and those that are points. Both become balls, so that the model compiles."""
    total, massless, points = sum(link.mass for link in spec.bodies), list[Any](), list[Any]()
    for first in (link for link in spec.bodies[1:] if link.joints or link.parent.name == "world"):
        parts = list(_rigid(first))
        link = max(parts, key=lambda part: part.mass)
        if any(part.fullinertia[0] > 0 for part in parts) or not (link.mass or first.joints):
            continue
        (points if link.mass else massless).append(link)
        _make_ball(link, link.mass or TOKEN_MASS * total)
    return massless, points


def _make_ball(link: Any, mass: float) -> None:
    link.explicitinertial, link.mass, link.ipos = True, mass, np.nan_to_num(link.ipos)
    link.inertia = [0.4 * mass * (mass / DENSITY * 3 / (4 * np.pi)) ** (2 / 3)] * 3


def _fill_shape(link: Any, model: Any) -> None:
    """It gets the inertia of a solid box around its geoms."""
    if len(corners := _corners(model, model.body(link.name).id)):
        squares = np.ptp(corners, axis=0) ** 2
        link.inertia, link.iquat = link.mass * (squares.sum() - squares) / 12, [1, 0, 0, 0]


def _too_large(model: Any) -> list[str]:
    """Links with far too large an inertia, often a placeholder such as ixx="1". A link spans its children's origins."""
    found = []
    for body in np.flatnonzero(model.body_geomnum * model.body_mass * model.body_weldid).tolist():
        points = np.vstack([_corners(model, body), model.body_pos[model.body_parentid == body], np.zeros(3)])
        radius = max(np.linalg.norm(points - model.body_ipos[body], axis=1).max(), 0.1 * model.stat.extent)
        if model.body_inertia[body].max() > model.body_mass[body] * (MOST_GYRATION * radius) ** 2:
            found.append(model.body(body).name)
    return found


def _corners(model: Any, body: int) -> np.ndarray:
    """[corner, 3]: of the boxes around a body's geoms, in its frame."""
    corners = [np.empty((0, 3))]
    for geom in np.flatnonzero(model.geom_bodyid == body):
        mujoco.mju_quat2Mat(turn := np.empty(9), model.geom_quat[geom])
        centre, half = model.geom_aabb[geom].reshape(2, 3)
        corners.append(model.geom_pos[geom] + (centre + half * _CORNERS) @ turn.reshape(3, 3).T)
    return np.vstack(corners)


def _rigid(link: Any) -> Iterator[Any]:
    """A link, and those that are fixed to it."""
    yield link
    for child in link.bodies:
        if not child.joints:
            yield from _rigid(child)

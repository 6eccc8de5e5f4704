"""Compiling a model some of whose assets cannot be read. Only what needs those assets changes."""

from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

import mujoco
import numpy as np

from apg_bench.config.model_files import find_asset, in_ros_package

STAND_IN_RADIUS = 0.03


def compile_without_missing(spec: Any, folder: Path, searches: bool) -> tuple[Any, list[str]]:
    """The `MjModel`, and notes on the physics that was lost. `spec` is changed to match.

    If it `searches`, a mesh that MuJoCo does not find is looked for, and one that it cannot read is converted.
    """
    lost: dict[str, list[str]] = {}  # What was lost -> the files.
    moved: dict[str, Path] = {}
    while True:
        try:
            notes = [f"has assets that cannot be read ({some_of(files)}), so {what}" for what, files in lost.items()]
            return spec.copy().compile(), notes + namesakes(moved)
        except ValueError as error:
            message = str(error)
            if mesh := _named_in(message, spec.meshes):
                file = mesh.file
                found = find_mesh(file, folder, spec.meshdir) if searches else [*in_ros_package(file, folder), None][0]
                if found and str(found) != file:
                    mesh.file = str(found)
                    moved |= {file: found} if searches else {}
                elif not (searches and found and convert(mesh)) and (what := _drop_mesh(spec, mesh)):
                    lost.setdefault(what, []).append(file)
            elif field := _named_in(message, spec.hfields):
                lost.setdefault("the terrain is flat", []).append(field.file)
                field.file, field.content_type, field.nrow, field.ncol, field.userdata = "", "", 2, 2, [0.0] * 4
            elif not drop_looks(spec):
                raise


def find_mesh(name: str, folder: Path, meshdir: str) -> Path | None:
    """A URI may be percent-encoded, but many files have plain paths in theirs."""
    decoded = unquote(name) if "://" in name else name
    return find_asset(decoded, folder, meshdir) or (find_asset(name, folder, meshdir) if decoded != name else None)


def namesakes(found: dict[str, Path]) -> list[str]:
    """A note on the meshes that were found by their file name alone, in a folder other than the model gives."""
    others = []
    for name, file in found.items():
        written = PurePosixPath(unquote(name).replace("\\", "/").rpartition("://")[2]).parent.name
        if written.lower() not in ("", "..", unquote(file.parent.name).lower()):
            others.append(f"{file} for {name}")
    return [f"has meshes of which only the file name matches, so check them: {some_of(others)}"] if others else []


def some_of(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def convert(mesh: Any, as_hull: bool = False) -> bool:
    """Whether trimesh could read its file, such as a .dae or an ASCII .stl. As in ROS, a .dae's up axis is ignored."""
    import trimesh

    try:
        scene = trimesh.load_scene(mesh.file, skip_materials=True)
        read = (scene.convert_units("meters") if scene.units else scene).to_mesh()
    except Exception:  # A damaged file raises many kinds.
        return False
    read.merge_vertices(merge_tex=True, merge_norm=True)
    if len(read.vertices) < 4 or np.linalg.matrix_rank(read.vertices - read.vertices[0]) < 3:
        return False
    read = read.convex_hull if as_hull else read  # It is all that collides, and far smaller.
    mesh.name, mesh.file, mesh.content_type = _name(mesh), "", ""
    mesh.uservert, mesh.userface = read.vertices.ravel(), read.faces.ravel()
    return True


def _named_in(message: str, assets: list[Any]) -> Any:
    """The asset that an error is about. Two folders may hold files of one name, so the longest match counts."""
    from_files = [asset for asset in assets if asset.file]
    by_path = [asset for asset in from_files if f"{asset.file.removeprefix('./')}'" in message]
    by_name = [asset for asset in from_files if f"Element name '{_name(asset)}'" in message and "mesh" in message]
    by_file_name = [asset for asset in from_files if PurePosixPath(asset.file).name in message]
    return max(by_path or by_name or by_file_name, key=lambda asset: len(asset.file), default=None)


def _name(asset: Any) -> str:
    return asset.name or PurePosixPath(asset.file).stem


def drop_looks(spec: Any) -> bool:
    """Deletes the skins and textures. Returns whether there were any."""
    looks = [*spec.skins, *spec.textures]
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    for item in looks:
        spec.delete(item)
    return bool(looks)


def _drop_mesh(spec: Any, mesh: Any) -> str:
    """Its geoms become small spheres that touch nothing, so sensors and tendons that name them stay valid."""
    losses = set[str]()
    for geom in [geom for geom in spec.geoms if geom.meshname == _name(mesh)]:
        pairs = [pair for pair in spec.pairs if geom.name and geom.name in (pair.geomname1, pair.geomname2)]
        if pairs or geom.contype or geom.conaffinity:
            losses.add("collisions")
        for pair in pairs:
            spec.delete(pair)
        if _weighs(spec, geom):
            losses.add("masses")
            is_last_mass = not any(_weighs(spec, other) for other in geom.parent.geoms if other is not geom)
            if not is_last_mass and not geom.mass > 0:  # MuJoCo refuses a moving body without any mass.
                geom.density = 0
        geom.type, geom.meshname, geom.size = mujoco.mjtGeom.mjGEOM_SPHERE, "", [STAND_IN_RADIUS, 0, 0]
        geom.contype = geom.conaffinity = 0
    spec.delete(mesh)
    return f"their {' and '.join(sorted(losses))} are left out" if losses else ""


def _weighs(spec: Any, geom: Any) -> bool:
    compiler, body, (low, high) = spec.compiler, geom.parent, spec.compiler.inertiagrouprange
    from_geoms = (False, True, not body.explicitinertial)[int(compiler.inertiafromgeom)]
    has_mass = geom.mass > 0 or (geom.mass != 0 and geom.density > 0)
    return body is not spec.worldbody and from_geoms and low <= geom.group <= high and has_mass

"""Compiling a model some of whose assets cannot be read. Only what needs those assets changes."""

from pathlib import Path, PurePosixPath
from typing import Any

import mujoco

from apg_bench.config._model_files import in_ros_package

STAND_IN_RADIUS = 0.03


def compile_without_missing(spec: Any, folder: Path) -> tuple[Any, list[str]]:
    """The `MjModel`, and notes on the physics that was lost. `spec` is changed to match."""
    lost: dict[str, list[str]] = {}  # What was lost -> the files.
    while True:
        try:
            return spec.copy().compile(), [_note(what, files) for what, files in lost.items()]
        except ValueError as error:
            message = str(error)
            if mesh := _named_in(message, spec.meshes):
                file = mesh.file
                if found := in_ros_package(file, folder):
                    mesh.file = str(found[0])
                elif what := _drop_mesh(spec, mesh):
                    lost.setdefault(what, []).append(file)
            elif field := _named_in(message, spec.hfields):
                lost.setdefault("the terrain is flat", []).append(field.file)
                field.file, field.content_type, field.nrow, field.ncol, field.userdata = "", "", 2, 2, [0.0] * 4
            elif not _drop_looks(spec):
                raise


def _named_in(message: str, assets: list[Any]) -> Any:
    """The asset that an error is about. Two folders may hold files of one name, so the longest match counts."""
    from_files = [asset for asset in assets if asset.file]
    by_path = [asset for asset in from_files if f"{asset.file.removeprefix('./')}'" in message]
    by_name = [asset for asset in from_files if f"Element name '{_name(asset)}'" in message and "mesh" in message]
    by_file_name = [asset for asset in from_files if PurePosixPath(asset.file).name in message]
    return max(by_path or by_name or by_file_name, key=lambda asset: len(asset.file), default=None)


def _name(asset: Any) -> str:
    return asset.name or PurePosixPath(asset.file).stem


def _drop_looks(spec: Any) -> bool:
    """Whether there were any."""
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


def _note(what: str, files: list[str]) -> str:
    others = f" and {len(files) - 3} more" * (len(files) > 3)
    return f"has assets that cannot be read ({', '.join(files[:3])}{others}), so {what}"

"""The files that MuJoCo reads for a model, found without MuJoCo.

`mju_getXMLDependencies` misses a URDF's meshes, `strippath`, and assets beside an included file. Where MuJoCo has
several places to look, every match counts: a file too many is harmless, and one too few would hide an edit.
"""

import glob
import html
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

SUFFIXES = (".xml", ".urdf", ".mjcf")
# MuJoCo reads what a strict parser refuses, such as "--" in a comment.
_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_ELEMENT = re.compile(r"""<([\w:]+)((?:\s+[\w:.-]+\s*=\s*(?:"[^"]*"|'[^']*'))*)""")
_ATTRIBUTE = re.compile(r"""([\w:.-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_LOOKS = ("texture", "skin")


def is_model(path: Path) -> bool:
    """By its name or, since MuJoCo takes any name, by its beginning."""
    if path.suffix.lower() in SUFFIXES:
        return True
    with path.open("rb") as file:
        return re.match(rb"\W*<(\?xml|!--|mujoco|robot)", file.read(256)) is not None


def as_utf8(path: Path) -> bytes:
    data = path.read_bytes()
    if not (encoding := json.detect_encoding(data)).startswith("utf-8"):  # UTF-16 or UTF-32, as XML detects them.
        return data.decode(encoding, "replace").encode()
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    try:
        data.decode()
        return data
    except UnicodeDecodeError:
        return data.decode("cp1252" if not declared else declared[1].decode(), "replace").encode()


def elements(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Each element's tag and attributes."""
    for tag, attributes in _ELEMENT.findall(_COMMENT.sub("", os.fsdecode(as_utf8(path)))):
        yield tag, {name: html.unescape(double or single) for name, double, single in _ATTRIBUTE.findall(attributes)}


def dependencies(model: Path, searches: bool = True) -> list[Path]:
    """The model, and every file that it reads and that can change its physics. `searches` also tries `find_asset`."""
    found, assets, asset_folders = {model: None}, list[tuple[Path, str]](), {""}
    waiting = [(model, model.parent)]  # A file, and the folder of the model that it is part of.
    while waiting:
        path, home = waiting.pop(0)
        for tag, attributes in elements(path):
            name = (attributes.get("file") or attributes.get("filename") or "").replace("\\", "/")
            if tag == "compiler":
                asset_folders |= {attributes.get(key, "") for key in ("meshdir", "assetdir")}
            elif name and tag in ("include", "model"):
                for part in _existing(folder / name for folder in (home, path.parent)):
                    if part not in found:
                        found[part] = None
                        waiting.append((part, home if tag == "include" else part.parent))
            elif name and tag not in _LOOKS:
                assets += [(folder, each) for each in sorted({name, unquote(name)}) for folder in (home, path.parent)]
    for home, name in assets:
        forms = name, PurePosixPath(name).name
        places = [home / folder / form for folder in sorted(asset_folders) for form in forms]
        found |= dict.fromkeys(usual := _existing([*places, *in_ros_package(name, home)]))
        if searches and not usual:
            found |= dict.fromkeys(filter(None, (find_asset(name, home, folder) for folder in sorted(asset_folders))))
    return list(found)


def find_asset(name: str, home: Path, asset_folder: str = "") -> Path | None:
    """The file that a model in `home` means, also after its package was moved, renamed or copied from Windows."""
    name, home = name.replace("\\", "/").removeprefix("file://"), home.absolute()
    if exact := _existing([home / asset_folder / name, home / name, *in_ros_package(name, home)]):
        return exact[0]
    parts = [part for part in PurePosixPath(name.rpartition("://")[2]).parts if part not in ("..", "/")]
    installed = [Path(each) for each in os.environ.get("ROS_PACKAGE_PATH", "").split(os.pathsep) if each]
    installed += [Path(each, "share") for each in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep) if each]
    # The longest end of the path counts, since visual/ and collision/ often hold files of one name.
    folders = [home / asset_folder, home, *home.parents[:3], *installed]
    places = [(folder, parts[first:]) for first in range(len(parts) - 1) for folder in folders]
    places += [(folder, parts[-1:]) for folder in (*folders[:2], home / "meshes", home.parent / "meshes")]
    return next(filter(None, (_ignoring_case(*place) for place in places)), None)


def _ignoring_case(folder: Path, parts: list[str]) -> Path | None:
    either_case = (re.sub("[A-Za-z]", lambda at: f"[{at[0]}{at[0].swapcase()}]", glob.escape(each)) for each in parts)
    pattern = "/".join(either_case)
    return next(iter(_existing(sorted(folder.glob(pattern)) if parts else [])), None)


def in_ros_package(name: str, home: Path) -> list[Path]:
    """The file that a URDF in `home` means by package://NAME/PATH, if the package lies around it."""
    if not (uri := re.fullmatch(r"package://([^/]+)/(.+)", name)):
        return []
    around = [home, *home.absolute().parents[:4]]
    return _existing(folder / inside / uri[2] for inside in (uri[1], "") for folder in around)[:1]


def _existing(paths: Iterator[Path] | list[Path]) -> list[Path]:
    return [Path(os.path.abspath(path)) for path in paths if os.path.isfile(path)]

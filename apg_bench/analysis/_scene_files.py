"""A task's scene as MJCF with its assets. Unlike a compiled model, that loads in any release of MuJoCo."""

import tempfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

from apg_bench._mujoco_log import silenced
from apg_bench.errors import UserError

MARK = "<!-- Written by apg-bench export. -->\n"
ASSETS = "model_assets"


def refuse_foreign_file(path: Path) -> None:
    if path.exists() and not path.read_bytes().startswith(MARK.encode()):
        raise UserError(
            f"{path} is not from an earlier export, and would be overwritten; choose another folder with -o"
        )


@silenced()
def write_scene(spec: Any, path: Path) -> None:
    """MuJoCo gathers the assets under their whole paths, which would show where the user keeps them."""
    with tempfile.TemporaryDirectory() as folder:
        spec.compile()
        spec.encode(packed := f"{folder}/model.mjz")
        with zipfile.ZipFile(packed) as archive:
            root, names = ElementTree.fromstring(archive.read("model.xml")), dict[str, str]()
            folders = root.find("compiler").attrib  # type: ignore[union-attr]
            homes = {"texture": folders.pop("texturedir", ""), "mesh": folders.pop("meshdir", "")}
            for asset in root.iterfind("asset/*"):
                for key in [key for key in asset.attrib if key.startswith("file")]:
                    old = (PurePosixPath(homes.get(asset.tag, homes["mesh"])) / asset.attrib[key]).as_posix()
                    old = old if old in archive.namelist() else asset.attrib[key]
                    asset.set(key, names.setdefault(old, f"{ASSETS}/{len(names)}_{PurePosixPath(old).name}"))
            for old, new in names.items():
                (path.parent / ASSETS).mkdir(exist_ok=True)
                (path.parent / new).write_bytes(archive.read(old))
    path.write_text(MARK + ElementTree.tostring(root, "unicode") + "\n", encoding="utf-8")

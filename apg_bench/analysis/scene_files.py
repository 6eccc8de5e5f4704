"""A task's scene as MJCF with its assets. Unlike a compiled model, that loads in other releases of MuJoCo."""

import hashlib
import tempfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import mujoco

from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced

MARK = b"<!-- Written by apg-bench."
ASSETS = "model_assets"


def refuse_foreign_file(path: Path) -> None:
    if path.exists() and not path.read_bytes().startswith(MARK):
        advice = "choose another folder with -o"
        raise UserError(f"{path} is not from an earlier export, and would be overwritten; {advice}")


def is_unedited(text: bytes) -> bool:
    return text == _marked(text.partition(b"\n")[2])


@silenced()
def scene_xml(spec: Any, folder: Path) -> bytes:
    """For a file in `folder`, to which the assets are written.

    MuJoCo gathers the assets under their whole paths, which would show where the user keeps them.
    """
    with tempfile.TemporaryDirectory() as temporary:
        model = spec.compile()
        spec.encode(packed := f"{temporary}/model.mjz")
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
                (folder / ASSETS).mkdir(exist_ok=True)
                (folder / new).write_bytes(archive.read(old))
    _for_older_releases(root, model)
    return _marked(ElementTree.tostring(root, "utf-8") + b"\n")


def _for_older_releases(root: ElementTree.Element, model: Any) -> None:
    """MuJoCo writes these attributes although the file did not ask for them, and older releases refuse them."""
    if (model.actuator_gaintype <= int(mujoco.mjtGain.mjGAIN_AFFINE)).all():  # For these it only labels the control.
        for actuator in root.iter("general"):
            actuator.attrib.pop("input", None)
    for texture in root.iter("texture"):
        texture.attrib.pop("colorspace", None)
    for light in root.iterfind(".//light[@type]"):
        light.set("directional", str(light.attrib.pop("type") == "directional").lower())


def _marked(xml: bytes) -> bytes:
    return b"%b Checksum %b -->\n%b" % (MARK, hashlib.sha256(xml).hexdigest()[:16].encode(), xml)

"""A run's record of the user's code: digests in `code.json`, and copies in `code/`."""

import inspect
import json
import shutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from apg_bench.config.comparison import differences
from apg_bench.config.components import LIVE_CLASSES
from apg_bench.config.live import digest_of
from apg_bench.config.schema import COMPONENTS, Config
from apg_bench.errors import DirectoryRefusedError
from apg_bench.runs import sources
from apg_bench.runs.directory import RunDirectory

MAX_COPIED_BYTES = 2**25
_MAX_COPIED_MESH_BYTES = 2**22  # In all. A robot's meshes would fill the disk of a large sweep.
_MESHES = (".stl", ".obj", ".msh")
Digests = dict[str, str]


class Fingerprints:
    """Reads each set of files once, however many jobs use it."""

    def __init__(self) -> None:
        self._known: dict[str, Digests] = {}

    def of(self, config: Mapping[str, Any]) -> Digests:
        key = json.dumps([*_nodes(config), config.get("code_dirs")], default=str)
        if key not in self._known:
            self._known[key] = _digests(config)
        return self._known[key]


def changed_files(directory: RunDirectory, config: Mapping[str, Any], known: Fingerprints | None = None) -> list[str]:
    """The files that differ from what the run last used. A run without a record has none."""
    versions = directory.code_versions()
    if not versions:
        return []
    now = (known or Fingerprints()).of(config)
    # A class from a script can be compared only in a process that has defined it.
    return [name for name in _changes(directory, now) if name in now or not name.startswith("class ")]


def _changes(directory: RunDirectory, now: Digests) -> list[str]:
    # Earlier releases followed a network of torch.nn into PyTorch's own files.
    stored = {name: digest for name, digest in directory.code_versions()[-1].items() if not name.startswith("torch/")}
    if directory.has_asset_digests():
        return list(differences(stored, now))
    # Release ad002e7 recorded fewer of a model's files, and named them without their folders.
    return [name for name, digest in stored.items() if digest not in now.values()]


def describe_change(directory: RunDirectory, files: list[str]) -> str:
    return f"{', '.join(files)} changed since {directory.path} was trained (its copy is in {directory.path / 'code'})"


def refuse_change(directory: RunDirectory, config: Config, known: Fingerprints | None = None) -> None:
    if config.allow_code_change or not directory.code_versions():
        return
    if directory.status() == "failed" and not (directory.path / "checkpoint.pt").exists():
        return  # Nothing was trained, and the change is probably the fix.
    if files := changed_files(directory, config.to_dict(), known):
        remedy = "use a new directory, or add allow_code_change=true to go on with the new code"
        raise DirectoryRefusedError(f"{describe_change(directory, files)}; {remedy}")


def record(directory: RunDirectory, config: Config, resumed: bool) -> list[str]:
    """Store the code that is about to run, and return the files that changed part-way through the run."""
    files, versions = _files(config.to_dict()), directory.code_versions()
    if resumed and not versions:  # What trained its first part is unknown.
        return []
    digests, earlier = _digests(config.to_dict()), versions if resumed else []
    changed = _changes(directory, digests) if earlier else []
    if earlier and not changed:
        return []
    folder = directory.path / "code" / (f"version-{len(earlier) + 1}" if earlier else "")
    meshes = {path for path in files.values() if path.suffix.lower() in _MESHES}
    left_out = meshes if sum(path.stat().st_size for path in meshes) > _MAX_COPIED_MESH_BYTES else set()
    for name, path in files.items():
        if path.stat().st_size <= MAX_COPIED_BYTES and path not in left_out and not path.is_relative_to(directory.path):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, folder / name)
    for kind in _live_classes(config.to_dict()).values():
        _copy_source(kind, folder, [*map(str, files.values())])
    directory.write("code.json", {"versions": [*earlier, digests], "assets": True})
    return changed


def _copy_source(kind: type, folder: Path, copied: list[str]) -> None:
    """The script that defines a class. Of a notebook, only the class itself can be found."""
    module = sys.modules.get(kind.__module__)
    if (file := getattr(module, "__file__", None)) not in copied:
        with suppress(OSError, TypeError):  # An interactive session keeps no source.
            source = inspect.getsource(module if module and file else kind)
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{kind.__name__}.py").write_text(source, encoding="utf-8")


def _digests(config: Mapping[str, Any]) -> Digests:
    of_files = {name: sources.digest(path) for name, path in _files(config).items()}
    return of_files | {name: digest_of(kind) for name, kind in _live_classes(config).items()}


def _live_classes(config: Mapping[str, Any]) -> dict[str, type]:
    kinds = [LIVE_CLASSES[node["_target_"]] for node in _nodes(config) if node.get("_target_") in LIVE_CLASSES]
    return {f"class {kind.__name__}": kind for kind in kinds}


def _nodes(config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [config[key] for key in (*COMPONENTS, "network")]


def _files(config: Mapping[str, Any]) -> dict[str, Path]:
    return sources.user_files(_nodes(config), config.get("code_dirs", []))

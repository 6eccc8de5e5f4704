"""Importing from users' folders, so that each run gets its own folder's code as it is on disk now."""

import importlib
import os
import sys
from collections.abc import Iterable
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

NEVER_RELOADED = {"apg_bench"}  # With the packages whose classes the caller holds.
_added: list[str] = []  # What this module put on `sys.path`.
_folders: list[str] = []
_loaded: dict[str, tuple[Path, bytes]] = {}  # The modules imported from there, with their source at the time.


def add_code_dirs(folders: Iterable[str]) -> None:
    """Make the Python files in these folders importable, in place of those of an earlier call."""
    folders = list(folders)
    if not folders:
        return
    if folders == _folders and all(_contents(path) == source for path, source in _loaded.values()):
        return
    _note_loaded()
    for name in _loaded:
        sys.modules.pop(name, None)
    _loaded.clear()
    sys.path[:] = [entry for entry in sys.path if entry not in _added]
    _folders[:], _added[:] = folders, [folder for folder in folders if folder not in sys.path]
    sys.path.extend(_added)
    importlib.invalidate_caches()


def import_module(name: str) -> ModuleType:
    """A module of the current folders wins over one of the same name from anywhere else."""
    top = name.partition(".")[0]
    spec = None if top == "apg_bench" else PathFinder.find_spec(top, _folders)
    if spec is None or spec.origin is None:
        return importlib.import_module(name)
    if name in _loaded and name in sys.modules:
        return sys.modules[name]
    if getattr(sys.modules.get(top), "__file__", spec.origin) != spec.origin:
        for stale in [other for other in sys.modules if other.partition(".")[0] == top]:
            del sys.modules[stale]
    # Bytecode is dated to the second, so it could outlive a quick edit.
    path, writes_bytecode = sys.path[:], sys.dont_write_bytecode
    if (found := PathFinder.find_spec(top)) is None or found.origin != spec.origin:
        sys.path[:0] = _folders
    sys.dont_write_bytecode = True
    try:
        return importlib.import_module(name)
    finally:
        sys.path[:], sys.dont_write_bytecode = path, writes_bytecode
        _note_loaded()


def _note_loaded() -> None:
    """A module must be where its name says. Lying below a folder is not enough: a virtual environment does too."""
    folders = filter(os.path.isdir, _folders)
    entries = {entry.removesuffix(".py") for folder in folders for entry in os.listdir(folder)}
    for name in [name for name in sys.modules if name.partition(".")[0] in entries - NEVER_RELOADED]:
        file = Path(getattr(sys.modules[name], "__file__", None) or "none")
        place = file.parent if file.stem == "__init__" else file.with_suffix("")
        if name not in _loaded and any(place == Path(folder, *name.split(".")) for folder in _folders):
            _loaded[name] = file, _contents(file)


def _contents(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""

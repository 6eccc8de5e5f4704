"""A stored config names files by absolute paths. These find the files again after their folder has moved."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apg_bench.config.schema import COMPONENTS
from apg_bench.released import current_path


def relocated(config: Mapping[str, Any], run: Path) -> dict[str, Any]:
    """The config with its missing files found again. `code.py` checks whether they are still the same."""
    moved = dict(config)
    for key in (*COMPONENTS, "network", "code_dirs", "init_from"):
        if key in moved:
            moved[key] = _relocated(moved[key], run)
    return moved


def is_gone(value: Any) -> bool:
    return isinstance(value, str) and value.startswith("/") and "\0" not in value and not os.path.exists(value)


def _relocated(value: Any, run: Path) -> Any:
    if isinstance(value, Mapping):
        return {key: _relocated(inner, run) for key, inner in value.items()}
    if isinstance(value, list):
        return [_relocated(inner, run) for inner in value]
    return str(_found(Path(value), run) or value) if is_gone(value) else value


def _found(old: Path, run: Path) -> Path | None:
    """The longest end of the old path that exists around the run; or else the run's own copy of the file."""
    ends = [Path(*old.parts[first:]) for first in range(1, len(old.parts))]
    places = [folder / end for end in ends for folder in run.absolute().parents]
    places += [run.absolute() / "code" / end for end in ends if old.suffix]
    return next(filter(os.path.exists, [current_path(old), *places]), None)

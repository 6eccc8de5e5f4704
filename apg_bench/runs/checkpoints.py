"""`checkpoint.pt`, with the one before it kept as a fallback."""

import io
import logging
import zipfile
from pathlib import Path
from typing import Any

import torch

from apg_bench.errors import UserError
from apg_bench.runs.directory import FORMAT, check_format, write_atomically

log = logging.getLogger(__name__)
LATEST = "checkpoint.pt"
PREVIOUS = "checkpoint.previous.pt"
DAMAGED = "checkpoint.damaged.pt"


def save(folder: Path, contents: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **contents}, buffer)
    write_atomically(folder / LATEST, buffer.getvalue(), keep_as=folder / PREVIOUS)


def read(path: Path) -> dict[str, Any] | None:
    """The checkpoint's contents, or None if it is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not verify the checksums.
                return None
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    except Exception:  # Damage raises many kinds.
        return None
    return check_format(contents, path)


def load_latest(folder: Path) -> dict[str, Any]:
    """For reading a run's policy, where an older one would be a wrong answer."""
    if not (folder / LATEST).exists():
        raise UserError(f"{folder} has no {LATEST} yet")
    if (contents := read(folder / LATEST)) is None:
        remedy = "resume" if (folder / PREVIOUS).exists() else "reproduce"
        raise UserError(f"{folder / LATEST} is damaged; `apg-bench {remedy}` can rebuild it")
    return contents


def load_to_resume(folder: Path) -> dict[str, Any] | None:
    """The newest good checkpoint, or None if there never was one."""
    present = [folder / name for name in (LATEST, PREVIOUS) if (folder / name).exists()]
    for path in present:
        if (contents := read(path)) is not None:
            if path != present[0]:
                # Set aside, so that the next save does not rotate it over the good one.
                present[0].replace(folder / DAMAGED)
                log.warning("%s is damaged (kept as %s); continuing from %s.", present[0], DAMAGED, PREVIOUS)
            return contents
    if present:
        names = " and ".join(path.name for path in present)
        raise UserError(f"{present[0]} is damaged, and no earlier one is good; move {names} away to start again")
    return None

"""What a run was made with."""

import platform
import subprocess
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from apg_bench.paths import PACKAGE

PACKAGES = ("apg-bench", "torch", "warp-lang", "newton", "gymnasium", "hydra-core", "numpy")


def describe(device: str, engine: str, threads: int) -> dict[str, Any]:
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version(), **{name: _version(name) for name in PACKAGES}},
        "commit": _commit(),
        "platform": f"{platform.system()} {platform.machine()}",
        "device": device,
        "engine": engine,
        "threads": threads,
    }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _commit() -> str | None:
    """The checkout's commit, marked if it has changes. An installed package has none."""
    if not (PACKAGE.parent / ".git").exists():
        return None
    command = ["git", "-C", str(PACKAGE.parent), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout.strip()
    except (OSError, subprocess.SubprocessError):
        return None

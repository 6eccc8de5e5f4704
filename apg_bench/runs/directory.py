"""A run directory: its files, its lock and its status. Imports no PyTorch."""

import fcntl
import json
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from apg_bench.config.comparison import differences, identity, spell
from apg_bench.config.migrations import upgraded
from apg_bench.config.yaml_limits import LOADER, check_aliases
from apg_bench.errors import DirectoryRefusedError, UserError
from apg_bench.runs.moved import is_gone, relocated

FORMAT = 1
AXES = ["env_steps", "grad_steps", "seconds"]  # What every metric is recorded against.
DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
Row = dict[str, Any]


def write_atomically(path: Path, data: bytes, keep_as: Path | None = None) -> None:
    """Replace `path` whole or not at all. The old file moves to `keep_as`, if that is given."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if keep_as and path.exists():
            path.replace(keep_as)
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise UserError(f"cannot write {path}: {error.strerror}; what was stored before is intact") from None


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON and a line break. Numbers that are not finite become null."""

    def clean(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: clean(inner) for key, inner in item.items()}
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(clean(value), indent=indent) + "\n"


def check_format(stored: Any, path: Path) -> dict[str, Any]:
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise UserError(f"{path} is damaged, or not apg-bench's: it has no format number")
    if stored["format"] > FORMAT:
        raise UserError(f"{path} has format {stored['format']}, from a newer apg-bench: upgrade to open it")
    return stored


def read_stored(path: Path) -> dict[str, Any]:
    """A JSON or YAML file that this package wrote."""
    try:
        data = path.read_bytes()
        if path.suffix != ".json" and b"*" in data:
            check_aliases(data, path)
        return check_format(json.loads(data) if path.suffix == ".json" else yaml.load(data, LOADER), path)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, yaml.YAMLError) as error:
        raise UserError(f"{path} is damaged: {' '.join(str(error).split())}") from None


@contextmanager
def locked(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Hold a lock in `folder`. The system frees it when the process ends, however that happens."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / name).open("a")
    except OSError as error:
        raise UserError(f"cannot use the directory {folder}: {error.strerror}") from None
    with file:
        deadline = time.monotonic() + 0.5  # A status query holds the lock for an instant.
        while not _try_lock(file, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                raise DirectoryRefusedError(f"{folder} is in use by another live process")
            time.sleep(0.02)
        yield


def _try_lock(file: Any, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        raise UserError(f"cannot lock {file.name}: {error.strerror}; use a file system with flock") from None
    return True


@dataclass(frozen=True)
class RunDirectory:
    path: Path

    @classmethod
    def existing(cls, path: str | Path) -> "RunDirectory":
        if not Path(path, "config.yaml").is_file():
            is_sweep = Path(path, "sweep.json").exists()
            raise UserError(f"{path} " + ("is a sweep: name one of its jobs" if is_sweep else "is not a run directory"))
        return cls(Path(path).absolute())

    def config(self) -> dict[str, Any]:
        path = self.path / "config.yaml"
        stored = read_stored(path)
        if not all(isinstance(stored.get(key), dict) and "_target_" in stored[key] for key in ("env", "algo")):
            raise UserError(f"{path} is damaged: it names no env or algo")
        return relocated(upgraded({key: value for key, value in stored.items() if key != "format"}), self.path)

    def write_config(self, config: Mapping[str, Any]) -> None:
        text = yaml.dump({"format": FORMAT, **config}, Dumper=DUMPER, sort_keys=False, allow_unicode=True)
        write_atomically(self.path / "config.yaml", text.encode())

    def result(self) -> dict[str, Any]:
        """`result.json`, or nothing if the run has not started."""
        return self._read("result.json")

    def provenance(self) -> dict[str, Any]:
        return self._read("provenance.json")

    def code_versions(self) -> list[dict[str, str]]:
        """The digests of the user's files: one mapping, or more if they changed during the run. None in old runs."""
        return self._read("code.json").get("versions", [])

    def has_asset_digests(self) -> bool:
        return self._read("code.json").get("assets", False)

    def write(self, name: str, values: Mapping[str, Any]) -> None:
        write_atomically(self.path / name, to_json({"format": FORMAT, **values}, indent=2).encode())

    def metrics(self, kind: str | None = None) -> list[Row]:
        """The rows of `metrics.jsonl`, all or of one kind: "train", "eval" (the curve) or "final"."""
        path = self.path / "metrics.jsonl"
        try:
            lines = path.read_text().splitlines()
            return [json.loads(line) for line in lines if kind is None or f'"kind": "{kind}"' in line]
        except (OSError, ValueError) as error:
            raise UserError(f"cannot read {path}: {error}") from None

    def is_live(self) -> bool:
        try:
            with (self.path / ".lock").open() as file:
                return not _try_lock(file, fcntl.LOCK_SH)
        except OSError:
            return False

    def status(self) -> str:
        """The stored status, or: `pending` before the start, `killed` if its process died, `unreadable`."""
        try:
            status = self.result().get("status", "pending")
            if status == "completed":
                return status
            if self.is_live():
                return "running"
            # It may have finished between the two looks.
            status = self.result().get("status", "pending")
        except UserError:
            return "unreadable"
        return "killed" if status == "running" else status

    def describe_unfinished(self, env_steps: int) -> str | None:
        """The end of a sentence on a run that has not completed, and whose checkpoint has so many steps."""
        if (status := self.status()) == "completed":
            return None
        step = f"step {env_steps:,} of {self.config()['total_steps']:,}"
        return f"is unfinished ({status}): its policy is that of {step}, and may be far from its best"

    def refuse_other_config(self, config: Mapping[str, Any], stored: Mapping[str, Any] | None = None) -> None:
        if stored is None and (self.path / "config.yaml").exists():
            stored = self.config()
        changed = differences(identity(upgraded(stored)), identity(config)) if stored else {}
        # A file may move. The run's digests tell whether it is still the same.
        if changed := {key: both for key, both in changed.items() if not self._has_moved(*both)}:
            keys = "".join(f"\n  {key}: stored {spell(old)}, now {spell(new)}" for key, (old, new) in changed.items())
            raise DirectoryRefusedError(f"{self.path} holds a run with another config; use a new directory:{keys}")

    def _has_moved(self, old: Any, new: Any) -> bool:
        is_own_copy = isinstance(old, str) and Path(old).is_relative_to(self.path / "code")
        return (is_gone(old) or is_own_copy) and isinstance(new, str) and Path(old).name == Path(new).name

    def _read(self, name: str) -> dict[str, Any]:
        return read_stored(self.path / name) if (self.path / name).exists() else {}


def find_runs(root: Path) -> list[RunDirectory]:
    """The runs at or below `root`, with the jobs that a sweep lists and that have no directory."""
    found: dict[Path, None] = {}
    for folder, subfolders, files in os.walk(root):
        here = Path(folder)
        if "sweep.json" in files:
            with suppress(UserError):
                found |= dict.fromkeys(here / name for name in read_stored(here / "sweep.json").get("jobs", ()))
        elif {"result.json", "metrics.jsonl"} & set(files) or {"config.yaml", ".lock"} <= set(files):
            found[here] = None
            subfolders[:] = [name for name in subfolders if name not in ("tensorboard", "wandb", "videos", "code")]
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
    return [RunDirectory(path) for path in found]


def sweep_of(run: Path) -> Path | None:
    """The nearest sweep that lists this run."""
    for folder in run.parents:
        with suppress(UserError):  # Most folders have no manifest.
            if run.relative_to(folder).as_posix() in read_stored(folder / "sweep.json")["jobs"]:
                return folder
    return None

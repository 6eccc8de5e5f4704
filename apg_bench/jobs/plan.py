"""Give each job a directory that holds its config, before any job starts."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from apg_bench.config.comparison import canonical, identity
from apg_bench.config.composer import Grid, Job
from apg_bench.config.migrations import upgraded
from apg_bench.config.schema import Config
from apg_bench.errors import DirectoryRefusedError
from apg_bench.runs import code
from apg_bench.runs.directory import RunDirectory, locked, read_stored
from apg_bench.runs.run import is_finished

MANIFEST = "sweep.json"
MAX_NAME = 100
Plan = dict[RunDirectory, Config]


def job_name(choices: Sequence[str]) -> str:
    """`seg-10_seed-0`, with a hash if anything had to be cut or replaced."""
    spelled = "_".join(choice.lstrip("+").replace("=", "-", 1) for choice in choices) or "run"
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "_", spelled)[:MAX_NAME]
    return safe if safe == spelled else f"{safe}-{_digest(spelled)}"


def stored_jobs(root: Path) -> dict[str, dict[str, Any]]:
    """A sweep's job names and their configs."""
    jobs = read_stored(root / MANIFEST)["jobs"] if (root / MANIFEST).exists() else {}
    return {name: upgraded(config) for name, config in jobs.items()}


def plan_of(grid: Grid) -> Plan:
    root = grid.directory
    if (root / ("config.yaml" if grid.is_sweep else MANIFEST)).exists():
        held = "a single run" if grid.is_sweep else "a sweep"
        raise DirectoryRefusedError(f"{root} holds {held}; use a new directory, or `apg-bench resume`")
    if not grid.is_sweep:
        return {RunDirectory(root): grid.jobs[0].config}
    return {RunDirectory(root / name): job.config for name, job in _named(grid.jobs, stored_jobs(root)).items()}


def _named(jobs: Sequence[Job], stored: Mapping[str, Mapping[str, Any]]) -> dict[str, Job]:
    """A job that the sweep already has keeps its directory, even if the grid has gained an axis."""
    names = {_key(config): name for name, config in stored.items()}
    named: dict[str, Job] = {}
    taken = set()
    for job in jobs:
        if (key := _key(job.config.to_dict())) not in names:
            name = job_name(job.choices)
            # File systems may ignore case.
            names[key] = f"{name}-{_digest(key)}" if name.lower() in taken else name
        taken.add(names[key].lower())
        named.setdefault(names[key], job)
    return named


def prepare(plan: Plan, sweep: Path | None) -> list[RunDirectory]:
    """Refuse any conflict, then store every config. Returns the jobs that still have work to do."""
    fingerprints = code.Fingerprints()
    for directory, config in plan.items():
        directory.refuse_other_config(config.to_dict())
        code.refuse_change(directory, config, fingerprints)
        if directory.is_live():
            raise DirectoryRefusedError(f"{directory.path} is in use by another live process")
    if sweep:
        latest = {directory.path.name: config.to_dict() for directory, config in plan.items()}
        jobs = {name: job for name, job in stored_jobs(sweep).items() if name not in latest} | latest
        RunDirectory(sweep).write(MANIFEST, {"jobs": jobs})
    unfinished = [directory for directory in plan if not is_finished(directory)]
    for directory in unfinished:
        with locked(directory.path):
            directory.refuse_other_config(plan[directory].to_dict())
            directory.write_config(plan[directory].to_dict())
    return unfinished


def _key(config: Mapping[str, Any]) -> str:
    return canonical(identity(config))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]

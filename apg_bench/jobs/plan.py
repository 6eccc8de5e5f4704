"""Give each job a directory that holds its config, before any job starts."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from apg_bench.config.comparison import canonical, identity
from apg_bench.config.composer import Grid, Job
from apg_bench.config.directories import MAX_NAME as MAX_NAME
from apg_bench.config.directories import job_name as job_name
from apg_bench.config.directories import short_digest
from apg_bench.config.fields import flatten
from apg_bench.config.migrations import as_begun, upgraded
from apg_bench.config.schema import Config
from apg_bench.errors import DirectoryRefusedError
from apg_bench.runs import code
from apg_bench.runs.directory import RunDirectory, locked, read_stored
from apg_bench.runs.moved import relocated
from apg_bench.runs.run import is_finished
from apg_bench.waiting import counted

MANIFEST = "sweep.json"
Plan = dict[RunDirectory, Config]


def stored_jobs(root: Path) -> dict[str, dict[str, Any]]:
    """A sweep's job names and their configs."""
    jobs = read_stored(root / MANIFEST)["jobs"] if (root / MANIFEST).exists() else {}
    return {name: relocated(upgraded(config), root / name) for name, config in jobs.items()}


def plan_of(grid: Grid) -> Plan:
    root = grid.directory
    if (root / ("config.yaml" if grid.is_sweep else MANIFEST)).exists():
        held = "a single run" if grid.is_sweep else "a sweep"
        raise DirectoryRefusedError(f"{root} holds {held}; use a new directory, or `apg-bench resume`")
    if not grid.is_sweep:
        stored = [RunDirectory(root).config()] if (root / "config.yaml").exists() else []
        return {RunDirectory(root): continuing(grid.jobs[0], stored).config}
    listed = stored_jobs(root)
    # Each kind of job has keys of its own, and the first of a kind shows which release began them.
    firsts: dict[tuple[str, bool], dict[str, Any]] = {}
    for config in listed.values():
        firsts.setdefault((config["algo"]["_target_"], bool(config["init_from"])), config)
    stored = [*firsts.values(), *(config for config in listed.values() if config["algo"].get("revision") == 1)]
    jobs = [continuing(job, stored) for job in grid.jobs]
    return {RunDirectory(root / name): job.config for name, job in _named(jobs, listed).items()}


def continuing(job: Job, stored: Sequence[Mapping[str, Any]]) -> Job:
    """The same command continues what an earlier release began, although a default has changed since."""
    if stored and (values := as_begun(job.config.to_dict(), stored, job.left_to_auto)):
        return dataclasses.replace(job, config=Config.from_dict(values))
    return job


def _named(jobs: Sequence[Job], stored: Mapping[str, Mapping[str, Any]]) -> dict[str, Job]:
    """A job that the sweep already has keeps its directory, even if the grid has gained an axis."""
    names = {_key(config): name for name, config in stored.items()}
    named: dict[str, Job] = {}
    taken = set()
    for job in jobs:
        if (key := _key(job.config.to_dict())) not in names:
            name = job.place or _free_name(job, stored)
            # File systems may ignore case.
            names[key] = f"{name}-{short_digest(key)}" if name.lower() in taken else name
        taken.add(names[key].lower())
        named.setdefault(names[key], job)
    return named


def _free_name(job: Job, stored: Mapping[str, Mapping[str, Any]]) -> str:
    """It avoids the name of another task's, algorithm's or preset's job. Any other clash may be a slip."""
    if (name := job_name(job.choices)) not in stored:
        return name
    own, other = flatten(job.config.to_dict()), flatten(stored[name])
    kinds = [key for key in ("env.name", "algo.name", "preset") if own[key] != other[key]]
    return job_name([*(f"{key.removesuffix('.name')}={own[key]}" for key in kinds), *job.choices])


def prepare(plan: Plan, sweep: Path | None) -> list[RunDirectory]:
    """Refuse any conflict, then store every config. Returns the jobs that still have work to do."""
    fingerprints = code.Fingerprints()
    values = {directory: config.to_dict() for directory, config in plan.items()}
    for directory, config in counted(plan.items(), len(plan), "Checking directories"):
        directory.refuse_other_config(values[directory])
        code.refuse_change(directory, config, fingerprints)
        if directory.is_live():
            raise DirectoryRefusedError(f"{directory.path} is in use by another live process")
    if sweep:
        latest = {directory.path.relative_to(sweep).as_posix(): job for directory, job in values.items()}
        jobs = {name: job for name, job in stored_jobs(sweep).items() if name not in latest} | latest
        RunDirectory(sweep).write(MANIFEST, {"jobs": jobs})
    unfinished = [directory for directory in plan if not is_finished(directory)]
    for directory in counted(unfinished, len(unfinished), "Writing configs"):
        with locked(directory.path):
            directory.refuse_other_config(values[directory])
            directory.write_config(values[directory])
    return unfinished


def _key(config: Mapping[str, Any]) -> str:
    return canonical(identity(config))

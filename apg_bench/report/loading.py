"""Run directories as tables. Runs are pooled only if they differ in nothing but the seed."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from apg_bench.config.comparison import canonical, differences, effective
from apg_bench.config.paper_settings import UNTUNED, untuned_warning
from apg_bench.errors import UserError
from apg_bench.report.differences import code_digests
from apg_bench.report.labels import Setting, is_code_key, label_settings, own_keys, reading_order
from apg_bench.report.style_file import Layout
from apg_bench.runs.directory import AXES, RunDirectory, find_runs
from apg_bench.waiting import counted

SCORES = ["return", "held_return", "success_rate", "length", "time_to_success"]
_LOOPS_OWN_KEYS = {"kind", "update", "lr", "skipped_updates", *AXES}  # The rest of a training row is the algorithm's.


@dataclass
class Group:
    """The seeds of one setting."""

    task: str
    method: str
    setting: Setting
    runs: pd.DataFrame
    curves: pd.DataFrame

    @property
    def family(self) -> tuple[str, str, str]:
        return self.task, self.setting["algo.name"], self.setting["preset"]


@dataclass
class Results:
    runs: pd.DataFrame  # A row a run.
    curves: pd.DataFrame  # A row an evaluation.
    groups: list[Group]
    left_out: list[tuple[str, str]]  # Directory, reason.
    warnings: list[tuple[str, str]] = field(default_factory=list)  # Directory or task, sentence.
    layout: Layout = field(default_factory=Layout)

    def by_task(self) -> dict[str, list[Group]]:
        tasks = defaultdict(list)
        for group in self.groups:
            tasks[group.task].append(group)
        return tasks


@dataclass
class _Run:
    directory: str
    seed: int
    setting: Setting
    final: dict[str, Any]
    curve: list[dict[str, float]]
    warnings: list[str]


def load(directories: Sequence[Path], curves: bool = True) -> Results:
    settings: dict[str, dict[int, _Run]] = defaultdict(dict)
    found, left_out = _find(directories), []
    for directory in counted(found, len(found), "Reading runs"):
        try:
            run = _read(directory, curves)
        except UserError as error:
            left_out.append((str(directory.path), str(error)))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            left_out.append((str(directory.path), f"unreadable: a missing or malformed entry ({error})"))
        else:
            first = settings[canonical(run.setting)].setdefault(run.seed, run)
            if first is not run:
                left_out.append((run.directory, f"repeats the config and seed of {first.directory}"))
    if not settings:
        raise UserError("no run has completed:" + "".join(f"\n  {path}: {reason}" for path, reason in left_out))
    return _tabulate([sorted(seeds.values(), key=lambda run: run.seed) for seeds in settings.values()], left_out)


def _find(directories: Sequence[Path]) -> list[RunDirectory]:
    found: dict[Path, RunDirectory] = {}
    for directory in directories:
        if not (runs := find_runs(directory)):
            raise UserError(f"{directory} " + ("holds no runs" if directory.is_dir() else "is not a folder"))
        found |= {run.path.resolve(): run for run in runs}
    return list(found.values())


def _read(directory: RunDirectory, with_curve: bool) -> _Run:
    result = directory.result()
    if result.get("status") != "completed":
        raise UserError(directory.status() + (f": {result['error']}" if "error" in result else ""))
    setting = effective(directory.config()) | {"engine": result["engine"], "device": result["device"]}
    provenance = directory.provenance()
    if "init_from_weights" in provenance:  # The source may have been trained further between two runs.
        setting["init_from_weights"] = provenance["init_from_weights"]
    if digests := code_digests(directory):
        setting["code"] = hashlib.sha256(canonical(digests).encode()).hexdigest()[:6]
        setting |= {f"code.{name}": digest for name, digest in digests.items()}
    scores = [*SCORES, *(key for key in result["eval"] if key not in (*SCORES, *AXES, "episodes", "kind"))]
    names = {key: str(setting[key]) for key in ("env.name", "algo.name", "preset")}
    final: dict[str, Any] = {key: _number(result["eval"][key]) for key in scores}
    if pd.isna(final["return"]):
        raise UserError(" ".join(["its final return is not finite.", *result.get("warnings", [])]))
    final |= {key: int(result[key]) for key in ("env_steps", "grad_steps")}
    final |= {"train_seconds": float(result["train_seconds"]), "commit": provenance.get("commit")}
    curve = _curve(directory.metrics(), scores) if with_curve else []
    final |= {key: value for point in curve for key, value in point.items() if key.startswith("train/")}
    if with_curve and (not curve or curve[-1]["env_steps"] != final["env_steps"]):
        raise UserError("unreadable: metrics.jsonl does not reach the end of the run")
    skipped = result.get("skipped_updates")
    warnings = result.get("warnings", [f"{skipped} updates were skipped."] if skipped else [])
    if untuned := untuned_warning(setting):  # An older run may lack it, or have it in other words.
        warnings = [*(text for text in warnings if UNTUNED not in text), untuned]
    return _Run(str(directory.path), int(setting.pop("seed")), setting | names, final, curve, warnings)


def _curve(rows: list[dict[str, Any]], scores: list[str]) -> list[dict[str, float]]:
    """Each evaluation, with the mean of what training logged since the one before as `train/NAME`."""
    curve, logged = [], defaultdict(list)
    for row in rows:
        if row["kind"] == "train":
            for key in row.keys() - _LOOPS_OWN_KEYS:
                logged[key].append(_number(row[key]))
        elif row["kind"] == "eval":
            means = {f"train/{key}": sum(own) / len(own) for key, own in sorted(logged.items()) if key not in scores}
            curve.append({key: _number(row[key]) for key in AXES + scores if key in row} | means)
            logged.clear()
    return curve


def _number(value: Any) -> float:
    return float("nan") if value is None else float(value)


def _tabulate(pools: list[list[_Run]], left_out: list[tuple[str, str]]) -> Results:
    settings = [pool[0].setting for pool in pools]
    labels = label_settings(settings)
    order = reading_order(settings, labels)
    labels, pools = [labels[index] for index in order], [pools[index] for index in order]
    runs, points = [], []
    for (task, method, varying), pool in zip(labels, pools, strict=True):
        for run in pool:
            names = {"task": task, "method": method, "algo": run.setting["algo.name"], "preset": run.setting["preset"]}
            keys = varying | {key: run.setting[key] for key in own_keys(run.setting)}
            runs.append({**names, **keys, "seed": run.seed, **run.final, "directory": run.directory})
            points += [{"task": task, "method": method, "seed": run.seed, **point} for point in run.curve]
    table = pd.DataFrame(runs)
    curves = pd.DataFrame(points, columns=None if points else ["task", "method", "seed", *AXES, *SCORES])
    runs_of, curves_of = (dict(iter(frame.groupby(["task", "method"]))) for frame in (table, curves))
    groups = [
        Group(task, method, pool[0].setting, runs_of[task, method], curves_of.get((task, method), curves))
        for (task, method, _), pool in zip(labels, pools, strict=True)
    ]
    warnings = [(run.directory, sentence) for pool in pools for run in pool for sentence in run.warnings]
    untuned = {untuned_warning(group.setting) for group in groups}
    warnings.sort(key=lambda warning: warning[1] not in untuned)  # These spoil a comparison, so they come first.
    return Results(table, curves, groups, left_out, [*_code_warnings(groups), *warnings])


def _code_warnings(groups: list[Group]) -> list[tuple[str, str]]:
    """Why runs with one config are in separate rows."""
    alike = defaultdict(list)
    for group in groups:
        alike[canonical({key: value for key, value in group.setting.items() if not is_code_key(key)})].append(group)
    warnings: dict[Any, Any] = {}
    for first, *others in alike.values():
        for other in others:
            changed = differences(first.setting, other.setting)
            files = ", ".join(key.removeprefix("code.") for key in changed if key != "code")
            unknown = "code" not in first.setting or "code" not in other.setting
            why = f"some have no record of {files}" if unknown else f"{files} differs between them"
            warnings[first.setting["env.name"], f"Runs with the same config are kept apart, because {why}."] = None
    return list(warnings)

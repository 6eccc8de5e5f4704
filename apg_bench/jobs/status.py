"""The state of every job, from its files and its lock."""

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from apg_bench.errors import UserError
from apg_bench.runs.directory import RunDirectory

MAX_UNSTARTED_LISTED = 5


def status_table(jobs: Sequence[RunDirectory], root: Path) -> str:
    rows = []
    for job in jobs:
        result = _result(job)
        scores = result.get("eval") or {}
        name = job.path.name if job.path == root else str(job.path.relative_to(root))
        numbers = result.get("env_steps"), scores.get("return"), scores.get("success_rate")
        rows.append([name, job.status(), *numbers, result.get("error", "").partition("\n")[0]])
    headers = "job", "status", "env steps", "return", "success", "error"
    table = tabulate(rows, headers, floatfmt=("", "", "", ".2f", ".1%"), intfmt=",", disable_numparse=[0])
    return f"{table}\n\n{tally(row[1] for row in rows)}"


def tally(statuses: Iterable[Any]) -> str:
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).items())


def problems(unfinished: Sequence[RunDirectory], total: int) -> str:
    """One line for each job that did not complete."""
    lines = [f"{len(unfinished)} of {total} jobs did not complete:"] if total > 1 else []
    statuses = {job: job.status() for job in unfinished}
    pending = list(statuses.values()).count("pending")
    for job, status in statuses.items():
        if status == "failed":
            lines.append(f"  {job.path.name} failed: {_result(job).get('error')} (see {job.path / 'error.log'})")
        elif status != "pending" or pending <= MAX_UNSTARTED_LISTED:
            lines.append(f"  {job.path.name}: {status}")
    if pending > MAX_UNSTARTED_LISTED:
        lines.append(f"  {pending} jobs are pending")
    return "\n".join(lines)


def way_to_continue(unfinished: Sequence[RunDirectory], root: Path) -> str:
    """A line with the command, if there is one that can work."""
    ways: list[Any] = [_result(job).get("resume_with") if job.status() == "failed" else [] for job in unfinished]
    if all(way is None for way in ways):
        return ""
    overrides = dict.fromkeys(override for way in ways for override in way or ())
    return f"\nTo continue: {shlex.join(['apg-bench', 'resume', str(root), *overrides])}"


def _result(job: RunDirectory) -> dict[str, Any]:
    try:
        return job.result()
    except UserError as error:
        return {"error": str(error)}

"""Check a plan, prepare it, launch it, and say how it went."""

import logging
import shlex
from contextlib import nullcontext
from pathlib import Path

from apg_bench.config.machine import check_runnable
from apg_bench.errors import UserError
from apg_bench.jobs.local import launch_in_parallel, launch_in_turn
from apg_bench.jobs.plan import Plan, prepare
from apg_bench.jobs.status import problems
from apg_bench.runs.directory import locked
from apg_bench.runs.progress import describe_scores
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)


def execute(plan: Plan, root: Path, is_sweep: bool) -> int:
    """Run what is missing. Returns the exit code."""
    launcher = next(iter(plan.values())).launcher
    for config in plan.values():
        if config.launcher != launcher:
            raise UserError("launcher: all jobs of a grid must have the same launcher settings")
        check_runnable(config)
    if launcher.name == "slurm":
        from apg_bench.jobs import slurm

        slurm.check_slurm(launcher, root)

    with locked(root, ".sweep.lock") if is_sweep else nullcontext(), StopRequest() as stop:
        jobs = prepare(plan, root if is_sweep else None)
        log.info("Directory: %s", root)
        if is_sweep and len(jobs) < len(plan):
            log.info("%d of %d jobs are already completed.", len(plan) - len(jobs), len(plan))
        if not jobs:
            if not is_sweep:
                log.info("Already completed: %s", describe_scores(next(iter(plan)).result()["eval"]))
        elif launcher.name == "slurm":
            slurm.launch_on_slurm(jobs, launcher, root, stop)
        elif launcher.name == "local":
            launch_in_parallel(jobs, [plan[job] for job in jobs], stop)
        else:
            launch_in_turn(jobs, stop)

    unfinished = [directory for directory in plan if directory.status() != "completed"]
    if len(unfinished) < len(plan) and (is_sweep or launcher.name != "basic"):
        from apg_bench.report.summary import summary_of

        print(f"\n{summary_of([directory.path for directory in plan])}\n")
        print(f"Tables and figures: apg-bench report {shlex.quote(str(root))}", flush=True)
    if not unfinished:
        return 0
    log.error("%s\nTo continue: apg-bench resume %s", problems(unfinished, len(plan)), shlex.quote(str(root)))
    return 128 + stop.signal if stop.signal else 1

"""Check a plan, prepare it, launch it, and say how it went."""

import dataclasses
import logging
import shlex
from contextlib import nullcontext
from pathlib import Path

from apg_bench.activity import doing
from apg_bench.config.machine import check_runnable
from apg_bench.config.magnitudes import check_magnitudes
from apg_bench.config.schema import Config, LauncherConfig
from apg_bench.errors import UserError
from apg_bench.jobs.local import launch_in_parallel, launch_in_turn
from apg_bench.jobs.plan import Plan, prepare
from apg_bench.jobs.status import problems, way_to_continue
from apg_bench.runs.directory import RunDirectory, locked
from apg_bench.runs.progress import describe_scores
from apg_bench.runs.signals import StopRequest
from apg_bench.runs.warm_start import check_source
from apg_bench.waiting import counted

log = logging.getLogger(__name__)


def execute(plan: Plan, root: Path, is_sweep: bool) -> int:
    """Run what is missing. Returns the exit code."""
    launcher = check(plan, root)
    with locked(root, ".sweep.lock") if is_sweep else nullcontext(), StopRequest() as stop:
        jobs = prepare(plan, root if is_sweep else None)
        log.info("Directory: %s", root)
        if is_sweep and len(jobs) < len(plan):
            log.info("%d of %d jobs are already completed.", len(plan) - len(jobs), len(plan))
        if not jobs and not is_sweep:
            log.info("Already completed: %s", describe_scores(next(iter(plan)).result()["eval"]))
        launch(jobs, plan, root, stop)

    unfinished = [directory for directory in plan if directory.status() != "completed"]
    if len(unfinished) < len(plan) and (is_sweep or launcher.name != "basic"):
        with doing("Summarising the results"):
            from apg_bench.report.summary import summary_of

            print(f"\n{summary_of([directory.path for directory in plan])}\n")
        print(f"Tables and figures: apg-bench report {shlex.quote(str(root))}", flush=True)
    if not unfinished:
        return 0
    log.error("%s%s", problems(unfinished, len(plan)), way_to_continue(unfinished, root))
    return 128 + stop.signal if stop.signal else 1


def check(plan: Plan, root: Path) -> LauncherConfig:
    """Refuse, before anything is written, what would fail later. Returns the jobs' launcher."""
    launcher, seen = next(iter(plan.values())).launcher, set()
    for directory, config in counted(plan.items(), len(plan), "Checking files and memory"):
        if config.launcher != launcher:
            raise UserError("launcher: all jobs of a grid must have the same launcher settings")
        if (key := repr({**config.to_dict(), "seed": 0, "lr": 0})) not in seen:
            seen.add(key)
            check_runnable(config)
            _check_users_code(config)
        if not (directory.path / "checkpoint.pt").exists():
            check_magnitudes(config)
            if config.init_from:
                check_source(Path(config.init_from), config)
    if launcher.name == "slurm":
        from apg_bench.jobs import slurm

        slurm.check_slurm(launcher, root)
        slurm.warn_of_idle_gpus(plan.values(), launcher)
    return launcher


def launch(jobs: list[RunDirectory], plan: Plan, root: Path, stop: StopRequest) -> None:
    """Run prepared jobs, and wait for them."""
    if not jobs:
        return
    launcher = plan[jobs[0]].launcher
    if launcher.name == "slurm":
        from apg_bench.jobs.slurm import launch_on_slurm

        launch_on_slurm(jobs, launcher, root, stop)
    elif launcher.name == "local":
        launch_in_parallel(jobs, [plan[job] for job in jobs], stop)
    else:
        launch_in_turn(jobs, stop)


def _check_users_code(config: Config) -> None:
    """A user's file has imported PyTorch already, so trying their network, or their task's trace, costs little."""
    must_compile = config.engine in ("fused", "compiled") and not config.env["_target_"].startswith("apg_bench.")
    if must_compile or config.network._target_:
        from apg_bench.algos.state import new_policy
        from apg_bench.runs.learner import engine_for

        here = dataclasses.replace(config, device="cpu", engine=config.engine if must_compile else "torch")
        new_policy(config, engine_for(here).task)

"""Launchers for this machine: one job after another, or several at once."""

import logging
import multiprocessing
import multiprocessing.connection
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from apg_bench.activity import doing
from apg_bench.config.machine import allotted_cores
from apg_bench.config.schema import Config
from apg_bench.errors import UserError
from apg_bench.jobs.worker import log_to_stderr, work
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.run import record_failure
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)


def launch_in_turn(jobs: Sequence[RunDirectory], stop: StopRequest) -> None:
    for number, directory in enumerate(jobs, 1):
        if stop.signal:
            return
        if len(jobs) > 1:
            log.info("[%d/%d] %s", number, len(jobs), directory.path.name)
        work(directory, stop)


def launch_in_parallel(jobs: Sequence[RunDirectory], configs: Sequence[Config], stop: StopRequest) -> None:
    """Each job is a process, so a crash takes no other with it. All fork from one that has PyTorch loaded."""
    cores, limit = allotted_cores(), configs[0].launcher.jobs
    threads = max(1 if config.threads == "auto" else config.threads for config in configs)
    slots = max(1, min(len(jobs), cores // threads, cores if limit == "auto" else limit))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "apg_bench.runs.loop", "apg_bench.jobs.preload"])
    log.info("Running %d jobs, %d at a time; each writes its own run.log.", len(jobs), slots)

    waiting = list(jobs)
    running: dict[Any, RunDirectory] = {}
    with doing("Running", len(jobs), "jobs", note=lambda: _latest_news(list(running.values()))) as activity:
        while running or waiting:
            if stop.signal:
                waiting = []
                for process in running:
                    process.terminate()
            while waiting and len(running) < slots:
                process = context.Process(target=_work_quietly, args=(waiting[0], cores // slots))
                process.start()
                running[process] = waiting.pop(0)
            multiprocessing.connection.wait([process.sentinel for process in running], timeout=0.2)
            for process in [process for process in running if process.exitcode is not None]:
                directory = running.pop(process)
                activity.done += 1
                if process.exitcode and not stop.signal and directory.status() in ("pending", "killed"):
                    record_failure(directory, UserError(f"its process died with exit code {process.exitcode}"))
                log.info("[%d/%d] %s: %s", activity.done, len(jobs), directory.path.name, directory.status())


def _latest_news(running: list[RunDirectory]) -> str:
    """The last line that the oldest job has logged."""
    with suppress(IndexError, OSError):
        line = (running[0].path / "run.log").read_text(errors="replace").splitlines()[-1]
        return f"and {running[0].path.name} says: {line.strip(' .')}"
    return ""


def _work_quietly(directory: RunDirectory, cores: int) -> None:
    os.environ["OMP_NUM_THREADS"] = str(cores)
    with (directory.path / "run.log").open("a") as file, StopRequest() as stop:
        for stream in sys.stdout, sys.stderr:
            os.dup2(file.fileno(), stream.fileno())
        log_to_stderr()
        work(directory, stop)

"""A job array, submitted through Hydra's submitit launcher.

The array's tasks are told only their directories, so editing `conf/` cannot change a queued job.
"""

import functools
import logging
import re
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from apg_bench.config.composer import config_loader
from apg_bench.config.fields import flatten
from apg_bench.config.overrides import explained
from apg_bench.config.schema import LauncherConfig
from apg_bench.errors import UserError
from apg_bench.jobs.worker import log_to_stderr, work
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)
MAX_POLL_SECONDS = 30


def check_slurm(settings: LauncherConfig, root: Path) -> None:
    if shutil.which("sbatch") is None:
        raise UserError("launcher=slurm: there is no sbatch on this machine; use launcher=local")
    # sbatch and submitit read these in a log's path as patterns or escapes.
    if odd := re.search(r"""[%\\'"\n\r]|\$\{""", str(root)):
        raise UserError(f"launcher=slurm: the directory {str(root)!r} must not contain {odd[0]!r}")
    for key, value in flatten(settings.submitit).items():
        if key != "setup" and re.search(r"[\n\r]", f"{key}{value}"):
            raise UserError(f"launcher.submitit.{key}: must not contain a line break")
    _launcher(settings, root, [])


def launch_on_slurm(jobs: Sequence[RunDirectory], settings: LauncherConfig, root: Path, stop: StopRequest) -> None:
    """Submit, then wait until the array has left the queue."""
    launcher, logs = _launcher(settings, root, jobs), root / ".submitit"
    earlier = _array_ids(logs)
    # Hydra's launch() submits and then waits for results, which never come from a job that was killed on a
    # cluster without accounting. So it runs aside, and the queue says when the array is over.
    outcome: Future[Any] = Future()

    def launch() -> None:
        try:
            outcome.set_result(launcher.launch([[f"job={index}"] for index in range(len(jobs))], 0))
        except Exception as error:
            outcome.set_exception(error)

    logging.getLogger("submitit").setLevel(logging.ERROR)
    threading.Thread(target=launch, daemon=True).start()
    while len(submitted := _array_ids(logs) - earlier) < len(jobs):
        if outcome.done() and len(_array_ids(logs) - earlier) < len(jobs):
            raise UserError(f"launcher=slurm: sbatch refused the jobs: {str(outcome.exception()).strip()}")
        time.sleep(0.05)

    array = submitted.pop().partition("_")[0]
    log.info("Submitted %d jobs as SLURM job %s, with logs in %s.", len(jobs), array, logs)
    log.info("Waiting for them. Ctrl-C stops the waiting and leaves the jobs running.")
    pause = 0.5
    while not stop.signal and _is_queued(array):
        wake = time.monotonic() + (pause := min(1.1 * pause, MAX_POLL_SECONDS))
        while not stop.signal and time.monotonic() < wake:
            time.sleep(0.1)


def _launcher(settings: LauncherConfig, root: Path, jobs: Sequence[RunDirectory]) -> Any:
    parameters = {
        "name": "apg-bench",
        "submitit_folder": str(root / ".submitit" / "%j"),
        **{
            key: getattr(settings, key)
            for key in ("partition", "account", "qos", "constraint", "timeout_min", "mem_gb")
        },
        "cpus_per_task": settings.cpus,
        "gres": f"gpu:{settings.gpus}" if settings.gpus else None,
        "array_parallelism": settings.array_width,
        "max_num_timeout": settings.max_requeues,
        "stderr_to_stdout": True,
    }
    hydra = {"output_subdir": None, "sweep": {"dir": str(root / ".submitit"), "subdir": "."}}
    choices = {"launcher": "submitit_slurm", "job_logging": "none", "hydra_logging": "none"}
    defaults = ["_self_", *({f"override hydra/{group}": choice} for group, choice in choices.items())]
    loader = config_loader()
    ConfigStore.instance().store("slurm_array", {"defaults": defaults, "job": 0, "hydra": hydra})
    with explained():
        config = loader.load_configuration("slurm_array", [], RunMode.MULTIRUN)
        config.hydra.launcher = OmegaConf.merge(config.hydra.launcher, parameters, settings.submitit)
    task = functools.partial(_array_task, [directory.path for directory in jobs])
    return Plugins.instance().instantiate_launcher(HydraContext(loader, Callbacks()), task, config)


def _array_task(directories: list[Path], config: DictConfig) -> None:
    log_to_stderr()
    directory = RunDirectory(directories[config.job])
    with StopRequest() as stop:
        work(directory, stop)
    # submitit's own handler requeues and exits at once, so it gets the signal only now, after the save.
    if stop.signal == signal.SIGUSR2 and directory.status() == "interrupted":
        signal.raise_signal(signal.SIGUSR2)


def _array_ids(logs: Path) -> set[str]:
    """The ids of the submitted tasks, such as 12_0."""
    return {path.parent.name for path in logs.glob("*/*_submitted.pkl")}


def _is_queued(array: str) -> bool:
    answer = subprocess.run(["squeue", "--noheader", "--jobs", array], capture_output=True, text=True, check=False)
    # A busy controller fails too, and says nothing about the job.
    return bool(answer.stdout.strip()) if answer.returncode == 0 else "Invalid job id" not in answer.stderr

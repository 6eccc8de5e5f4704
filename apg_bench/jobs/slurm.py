"""Job arrays, submitted through submitit.

An array's tasks are told only their directories, so editing `conf/` cannot change a queued job.
"""

import logging
import re
import shutil
import signal
import subprocess
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import submitit

from apg_bench.activity import doing
from apg_bench.config.fields import flatten, unknown_key
from apg_bench.config.hydra_dialect import submitit_keys
from apg_bench.config.schema import MIN_ENVS_FOR_CUDA, Config, LauncherConfig
from apg_bench.errors import UserError
from apg_bench.jobs.status import tally
from apg_bench.jobs.worker import log_to_stderr, work
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.signals import StopRequest, requeue_signal

log = logging.getLogger(__name__)
MAX_POLL_SECONDS = 30
USUAL_MAX_ARRAY_SIZE = 1001  # SLURM's default, for when scontrol does not say.
# The keys of Hydra's launcher that submitit's SLURM executor spells otherwise.
RENAMED = {"name": "job_name", "timeout_min": "time", "tasks_per_node": "ntasks_per_node"}


def check_slurm(settings: LauncherConfig, root: Path) -> None:
    if shutil.which("sbatch") is None:
        raise UserError("launcher=slurm: there is no sbatch on this machine; use launcher=local")
    # sbatch and submitit read these in a log's path as patterns or escapes.
    if odd := re.search(r"""[%\\'"\n\r]|\$\{""", str(root)):
        raise UserError(f"launcher=slurm: the directory {str(root)!r} must not contain {odd[0]!r}")
    for key, value in flatten(settings.submitit).items():
        if key != "setup" and re.search(r"[\n\r]", f"{key}{value}"):
            raise UserError(f"launcher.submitit.{key}: must not contain a line break")
    known = submitit_keys()
    for key, value in settings.submitit.items():
        if key not in known:
            raise UserError(unknown_key(f"launcher.submitit.{key}", [f"launcher.submitit.{name}" for name in known]))
        if key in ("nodes", "tasks_per_node") and value != 1:
            raise UserError(f"launcher.submitit.{key}={value}: a run is one process; use launcher.cpus for more cores")
        if value is not None and (key == "setup") != isinstance(value, list) and key != "srun_args":
            wanted = "a list of commands" if key == "setup" else "one value"
            raise UserError(f"launcher.submitit.{key}={value}: must be {wanted}")


def warn_of_idle_gpus(configs: Iterable[Config], settings: LauncherConfig) -> None:
    if not (settings.gpus or settings.has_own_gpus):
        return
    alike: dict[str, list[Config]] = defaultdict(list)  # Tracing every job's task would take too long.
    for config in configs:
        task = [config.env.get(key) for key in ("name", "task", "model", "simulator", "collisions")]
        alike[repr([task, config.algo["name"], config.device, config.engine, config.num_envs])].append(config)
    idle = Counter[str]()
    for jobs in alike.values():
        if reason := _why_gpu_idles(jobs[0], settings):
            idle[reason] += len(jobs)
    remedy = "drop the GPU keys and add launcher.gpus=0" if settings.has_own_gpus else "add launcher.gpus=0"
    for reason, count in idle.items():
        jobs_book = "a job books" if count == 1 else f"each of {count} jobs books"
        log.warning("Warning: %s a GPU that it leaves idle: %s; %s to book none.", jobs_book, reason, remedy)
    if settings.gpus > 1 and not settings.has_own_gpus:
        log.warning("Warning: a job uses one GPU at most, and launcher.gpus=%d books more.", settings.gpus)


@doing("Finding out whether the jobs would use a GPU")
def _why_gpu_idles(config: Config, settings: LauncherConfig) -> str | None:
    if config.device == "cpu":
        return "device=cpu"
    if config.device == "auto" and config.num_envs < MIN_ENVS_FOR_CUDA:
        return f"device=auto needs at least {MIN_ENVS_FOR_CUDA} envs to take a GPU, and num_envs={config.num_envs}"
    from apg_bench.algos.state import architecture_of
    from apg_bench.engines.selection import why_gpu_idles

    task = config.task_settings
    return why_gpu_idles(config, task, architecture_of(config, task), settings.cpus)


def launch_on_slurm(jobs: Sequence[RunDirectory], settings: LauncherConfig, root: Path, stop: StopRequest) -> None:
    """Submit, then wait until the arrays have left the queue."""
    tasks = _chunks([job.path for job in jobs], settings.pack)
    arrays, parameters, submitted = _chunks(tasks, _max_array_size()), sbatch_parameters(settings), []
    logs = Path(parameters.pop("submitit_folder"))
    logs = logs if logs.is_absolute() else root / logs
    executor = submitit.SlurmExecutor(logs, max_num_timeout=parameters.pop("max_num_timeout"))
    parameters["array_parallelism"] = max(1, parameters["array_parallelism"] // len(arrays))
    executor.update_parameters(**parameters)
    logging.getLogger("submitit").setLevel(logging.ERROR)
    for array in arrays:
        try:
            submitted.append(executor.map_array(_ArrayTask(), array)[0].job_id.partition("_")[0])
        except submitit.core.utils.FailedJobError as error:
            note = f" SLURM jobs {', '.join(submitted)} are queued; a larger launcher.pack needs fewer tasks."
            queued = note if submitted else ""
            raise UserError(f"launcher=slurm: sbatch refused the jobs: {str(error).strip()}{queued}") from None

    log.info("Submitted %d jobs as SLURM job %s, with logs in %s.", len(jobs), ", ".join(submitted), logs.parent)
    log.info("Waiting for them. Ctrl-C stops the waiting and leaves the jobs running.")
    pause = 0.5
    with doing("Waiting for SLURM", note=lambda: tally(job.status() for job in jobs)):
        while not stop.signal and (submitted := [array for array in submitted if _is_queued(array)]):
            wake = time.monotonic() + (pause := min(1.1 * pause, MAX_POLL_SECONDS))
            while not stop.signal and time.monotonic() < wake:
                time.sleep(0.1)


def sbatch_parameters(settings: LauncherConfig) -> dict[str, Any]:
    """Our keys, less those that the user's submitit keys replace: sbatch refuses two ways of asking for one thing."""
    parameters = {
        **{key: getattr(settings, key) for key in ("partition", "account", "qos", "constraint", "timeout_min")},
        "name": "apg-bench",
        "submitit_folder": ".submitit/%j",
        "mem_gb": None if settings.has_own_memory else settings.mem_gb,
        "cpus_per_task": None if settings.sets("cpus_per_gpu") else settings.cpus,
        "gres": f"gpu:{settings.gpus}" if settings.gpus and not settings.has_own_gpus else None,
        "array_parallelism": settings.array_width,
        "max_num_timeout": settings.max_requeues,
        "signal_delay_s": 120,
        "tasks_per_node": 1,
        "stderr_to_stdout": True,
        **settings.submitit,
    }
    parameters["mem"] = (gigabytes := parameters.pop("mem_gb")) and f"{gigabytes}GB"
    given = {key: value for key, value in parameters.items() if value is not None and key != "_target_"}
    return {RENAMED.get(key, key): value for key, value in given.items()}


class _ArrayTask(submitit.helpers.Checkpointable):
    """Runs its jobs in turn. After a requeue, those that completed are skipped."""

    def __call__(self, paths: list[Path]) -> None:
        log_to_stderr()
        with StopRequest() as stop:
            for path in paths:
                if not stop.signal:
                    work(RunDirectory(path), stop)
        # submitit's own handler requeues and exits at once, so it gets the signal only now, after the save.
        is_unfinished = (RunDirectory(path).status() in ("interrupted", "pending") for path in paths)
        if stop.signal == requeue_signal() and any(is_unfinished):
            signal.raise_signal(requeue_signal())


def _chunks(items: list[Any], size: int) -> list[list[Any]]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def _max_array_size() -> int:
    answer = ""
    if shutil.which("scontrol"):
        answer = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, check=False).stdout
    limits = re.findall(r"(?:MaxArraySize\s*= |max_array_tasks=)(\d+)", answer)
    return max(1, min(map(int, limits), default=USUAL_MAX_ARRAY_SIZE))


def _is_queued(array: str) -> bool:
    answer = subprocess.run(["squeue", "--noheader", "--jobs", array], capture_output=True, text=True, check=False)
    # A busy controller fails too, and says nothing about the job.
    return bool(answer.stdout.strip()) if answer.returncode == 0 else "Invalid job id" not in answer.stderr

"""A run from start to end in its directory, with whatever happens to it recorded there."""

import logging
import traceback
import zipfile
from contextlib import suppress
from typing import Any

from apg_bench.activity import doing, heartbeat
from apg_bench.config.schema import Config
from apg_bench.config.shared_task import sharing_task
from apg_bench.errors import DirectoryRefusedError, OverridableError, UserError
from apg_bench.runs import code
from apg_bench.runs.directory import RunDirectory, locked
from apg_bench.runs.progress import describe_scores
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)


def is_finished(directory: RunDirectory) -> bool:
    """Completed, and its checkpoint, unless the user removed it, is whole."""
    if directory.status() != "completed":
        return False
    try:
        with zipfile.ZipFile(directory.path / "checkpoint.pt") as archive:
            return archive.testzip() is None
    except FileNotFoundError:
        return True
    except Exception:  # Damage raises many kinds.
        return not (directory.path / "checkpoint.previous.pt").exists()


@heartbeat("Preparing to train")
@sharing_task()
def run(config: Config, directory: RunDirectory, stop: StopRequest) -> dict[str, Any]:
    """Start or continue a run and return its result. A failure is recorded, then raised."""
    values = config.to_dict()
    with locked(directory.path):
        directory.refuse_other_config(values)
        code.refuse_change(directory, config)
        if is_finished(directory):
            log.info("Already completed: %s", directory.path)
            return directory.result()
        try:
            _train(config, directory, stop)
        except DirectoryRefusedError:
            raise
        except OSError as error:
            record_failure(directory, error)
            raise UserError(f"cannot go on in {directory.path}: {error}; the last checkpoint is intact") from error
        except (Exception, SystemExit) as error:
            record_failure(directory, error)
            raise
        return directory.result()


def _train(config: Config, directory: RunDirectory, stop: StopRequest) -> None:
    with doing("Loading PyTorch"):
        from apg_bench.runs import checkpoints
        from apg_bench.runs.loop import TrainingLoop

    saved = checkpoints.load_to_resume(directory.path)
    if saved:
        # A checkpoint from before an extension has the budget of its time.
        is_earlier = saved["config"]["total_steps"] in [each.total_steps for each in config.extensions or ()]
        budget = {key: saved["config"].get(key) for key in ("total_steps", "extensions")} if is_earlier else {}
        directory.refuse_other_config(config.to_dict() | budget, saved["config"])
    directory.write_config(config.to_dict())
    changed = code.record(directory, config, resumed=saved is not None)
    _write_status(directory, status="running")  # Building the loop runs the user's code, which may die.
    loop = TrainingLoop(config, directory, saved)
    if changed:
        loop.warn(f"{', '.join(changed)} changed at step {loop.counters.env_steps:,}, part-way through the run.")
    try:
        result = loop.run(stop)
    except Exception:
        with suppress(UserError):
            directory.write("result.json", loop.result("failed"))
        raise
    directory.write("result.json", result)
    if result["skipped_updates"]:
        log.warning("Warning: %s", result["warnings"][-1])
    verb = "Completed" if result["status"] == "completed" else "Saved and stopped after"
    steps = f"{result['env_steps']:,} steps in {result['train_seconds']:.1f} s"
    log.info("%s %s: %s", verb, steps, describe_scores(result["eval"]))


def record_failure(directory: RunDirectory, error: BaseException) -> None:
    """Best effort: the failure may be a full disk."""
    message = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
    with suppress(OSError), (directory.path / "error.log").open("a", encoding="utf-8") as file:
        traceback.print_exception(error, file=file)
    with suppress(UserError):
        _write_status(directory, status="failed", error=message, **_way_on(error))


def _way_on(error: BaseException) -> dict[str, Any]:
    """`resume_with` holds the overrides under which resuming can help. Training is deterministic, so often none can."""
    if isinstance(error, OverridableError):
        return {"resume_with": [error.override]}
    chain = [error, error.__cause__, error.__context__]
    return {"resume_with": []} if any(isinstance(each, OSError | MemoryError) for each in chain) else {}


def _write_status(directory: RunDirectory, **status: Any) -> None:
    """Keep the figures that are stored."""
    result: dict[str, Any] = {"engine": None, "env_steps": 0, "grad_steps": 0, "train_seconds": 0.0}
    result |= {"eval": None, "warnings": []}
    with suppress(UserError):
        result |= {key: value for key, value in directory.result().items() if key not in ("error", "resume_with")}
    directory.write("result.json", result | status)

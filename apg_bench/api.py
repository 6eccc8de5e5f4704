"""The Python API. Each function imports what it needs, so `import apg_bench` stays quick."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apg_bench.config.shared_task import sharing_task
from apg_bench.errors import UserError

if TYPE_CHECKING:
    import pandas as pd

    from apg_bench.agent.policy import StandalonePolicy
    from apg_bench.fitting.task import TaskFit
    from apg_bench.tasks.base import Task


@dataclass(frozen=True)
class Run:
    """A completed run: its directory, and what its `result.json` holds."""

    directory: Path
    result: dict[str, Any]


@sharing_task()
def train(
    overrides: Mapping[str, Any] | None = None,
    /,
    *,
    directory: str | Path | None = None,
    config_dir: str | Path | None = None,
    **keys: Any,
) -> Run:
    """Train one policy in this process, or continue the one in `directory`.

    Settings are the command line's: `train({"env.horizon": 50}, env="push_t", algo="ppo")`. `env` and `algo`
    may also be a class or an object of your own, and "network._target_" a module's class.
    """
    from apg_bench.config.composer import Composer
    from apg_bench.config.live import with_names
    from apg_bench.jobs.execute import check
    from apg_bench.jobs.plan import plan_of
    from apg_bench.runs.run import run
    from apg_bench.runs.signals import StopRequest

    settings = {**(overrides or {}), **keys}
    composer = Composer(config_dir)
    settings = with_names(settings)
    grid = composer.grid([f"{key}={_spelled(value)}" for key, value in settings.items()])
    if grid.is_sweep or grid.jobs[0].config.launcher.name != "basic":
        raise UserError("train() runs one job in this process; use `apg-bench train` for a sweep or a launcher")
    if directory is not None:
        grid = dataclasses.replace(grid, directory=Path(directory).absolute())
    ((folder, config),) = plan_of(grid).items()
    check({folder: config}, folder.path)
    with StopRequest() as stop:
        result = run(config, folder, stop)
    if result["status"] != "completed":
        raise KeyboardInterrupt(f"stopped by a signal, and saved in {folder.path}")
    return Run(folder.path, result)


def load_policy(run: Run | str | Path) -> StandalonePolicy:
    """A run's greedy policy with its normaliser: a CPU module from observations to the env's actions."""
    from apg_bench.runs.stored import StoredRun

    return StoredRun(_path(run)).standalone_policy()


def load_results(*directories: Run | str | Path, curves: bool = False) -> pd.DataFrame:
    """One row for each completed run at or below `directories`; with `curves`, one for each evaluation.

    The runs that were left out, and why, are in `.attrs["left_out"]` and in a warning.
    """
    from apg_bench.report.loading import load

    results = load([_path(directory) for directory in directories])
    frame = results.curves if curves else results.runs
    frame.attrs["left_out"] = results.left_out
    if results.left_out:
        warnings.warn(f"{len(results.left_out)} runs were left out; see .attrs['left_out']", stacklevel=2)
    return frame


def make_task(name: str | type[Task] | Task, *, config_dir: str | Path | None = None, **constants: Any) -> Task:
    """A task by its name, built in or in `config_dir`, or from its class or an object. Keywords change its fields."""
    from apg_bench.tasks import making

    return making.make_task(name, config_dir, **constants)


def _path(run: Run | str | Path) -> Path:
    return run.directory if isinstance(run, Run) else Path(run)


def _spelled(value: Any) -> str:
    from apg_bench.config.overrides import quoted

    if isinstance(value, str | Path):
        return quoted(str(value))
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_spelled(item)}" for key, item in value.items()) + "}"
    value = value.tolist() if hasattr(value, "tolist") else value
    return "[" + ",".join(map(_spelled, value)) + "]" if isinstance(value, list | tuple) else json.dumps(value)


def fit_task(
    task: Task,
    states: Any,
    actions: Any,
    fields: Sequence[str] | Mapping[str, tuple[float, float] | None],
    *,
    window: int = 20,
    holdout: float = 0.3,
) -> TaskFit:
    """Fit a task's float fields to a log: states [time + 1, state_dim] and actions [time, action_dim].

    Both may be lists, with one entry for each episode. `fields` has the names, or maps each to its bounds.
    """
    from apg_bench.fitting import task as fitting

    return fitting.fit_task(task, states, actions, fields, window, holdout)

"""What Hydra's own keys mean here, where jobs are planned by this package. Each one works, or is refused."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from apg_bench.config.fields import flatten
from apg_bench.errors import UserError

NO_CLUSTER = "Cluster keys need a cluster: add launcher=slurm, or hydra/launcher=submitit_slurm"
_OF_JOBS = "hydra.job.name", "hydra.job.config.override_dirname", "hydra/launcher"
_OF_SWEEPS = "hydra.sweep.dir", "hydra.sweep.subdir", "hydra.mode", "hydra.searchpath", "hydra.sweeper.params"
SUPPORTED = "hydra.run.dir", *_OF_SWEEPS, *_OF_JOBS
# Overrides with an equivalent, as patterns and replacements.
EQUIVALENTS = {
    r"hydra/launcher=submitit_local": "launcher=local",
    r"hydra/launcher=submitit_slurm": "launcher=slurm",
    r"hydra/launcher=basic": "launcher=basic",
    r"hydra\.launcher\.n_jobs=-1": "launcher.jobs=auto",
    r"hydra\.launcher\.n_jobs=(.*)": r"launcher.jobs=\1",
    r"hydra\.launcher\.(.*)": r"++launcher.submitit.\1",
    r"hydra/sweeper=optuna": "++search.sampler=tpe",
    r"hydra/sweeper/sampler=(.*)": r"++search.sampler=\1",
    r"hydra\.sweeper\.n_trials=(.*)": r"++search.trials=\1",
    r"hydra\.sweeper\.n_jobs=(.*)": r"++search.batch=\1",
    r"hydra\.sweeper\.direction=(.*)": r"++search.direction=\1",
    r"hydra\.sweeper\.sampler\.seed=(.*)": r"++search.seed=\1",
    r"search\.(.*)": r"++search.\1",
}
# What to do instead, by the start of a key.
INSTEAD = {
    "hydra.job.chdir": "a job stays in the working directory, and writes to hydra.run.dir",
    "hydra.job.env_": "export the variable before the command, or on a cluster use +launcher.submitit.setup=[...]",
    "hydra.output_subdir": "there is no .hydra folder; each run has its config.yaml",
    "hydra.verbose": "each run's metrics.jsonl has every measurement",
    "hydra.sweeper.max_batch_size": "use launcher.jobs, or launcher.array_width on a cluster",
    "hydra.sweeper": "use the search keys, as in search.sampler=tpe search.trials=20",
    "hydra.job_logging": "redirect the command's output; logger=none turns TensorBoard off",
    "hydra.hydra_logging": "redirect the command's output",
    "hydra.callbacks": "call apg_bench.train() from a script, and act before and after it",
}
_FILLED_BY_HYDRA: tuple[str, ...] = "hydra.runtime", "hydra.overrides", "hydra.launcher"
_FILLED_BY_HYDRA += "hydra.job.override_dirname", "hydra.job.config_name"
_CLUSTER_KEYS = ["partition", "account", "qos", "constraint", "timeout_min"]
_CLUSTER_KEYS += ["mem_gb", "cpus", "gpus", "array_width", "pack"]


def translated(text: str) -> str:
    if re.fullmatch(r"\+*hydra/launcher=(joblib|ray|ray_aws|rq)", text):
        raise UserError(f"{text} is not supported: use launcher=local, or launcher=slurm")
    for pattern, replacement in EQUIVALENTS.items():
        if match := re.fullmatch(rf"\+*{pattern}", text, re.DOTALL):
            return match.expand(replacement)
    return text


def check_key(key: str) -> None:
    if not key.startswith(SUPPORTED):
        hints = (hint for start, hint in INSTEAD.items() if key.replace("/", ".").startswith(start))
        raise UserError(f"{key} is not supported: {next(hints, 'use launcher=..., hydra.run.dir or hydra.sweep.dir')}")


def check_node(node: Mapping[str, Any], usual: Mapping[str, Any]) -> None:
    """Refuse what a file has changed under `hydra:` to no effect."""
    before = flatten(usual, "hydra.")
    for key, value in flatten(node, "hydra.").items():
        is_usual = value == before.get(key) or (key == "hydra.job.chdir" and not value)
        if not is_usual and not key.startswith(_FILLED_BY_HYDRA):
            check_key(key)


def launcher_of(node: Mapping[str, Any]) -> tuple[str, dict[str, Any]] | None:
    """Our launcher for a `hydra.launcher` node that a file chose, and the keys that the file set."""
    if "submitit" not in (target := node["_target_"]):
        if not target.endswith("BasicLauncher"):
            raise UserError(f"hydra.launcher {target} is not supported: use launcher=local or launcher=slurm")
        return None
    if target.endswith("LocalLauncher"):
        return "local", {}
    usual = submitit_keys()
    return "slurm", {"submitit": {key: value for key, value in node.items() if value != usual.get(key)}}


def submitit_keys() -> dict[str, Any]:
    from hydra_plugins.hydra_submitit_launcher.config import SlurmQueueConf

    return dataclasses.asdict(SlurmQueueConf())


def check_launcher(launcher: Mapping[str, Any]) -> None:
    given = [f"launcher.{key}" for key in _CLUSTER_KEYS if key in launcher]
    given += [f"hydra.launcher.{key}" for key in launcher.get("submitit") or ()]
    if given and launcher.get("name") != "slurm":
        raise UserError(f"{given[0]} is set, but launcher={launcher.get('name')} runs on this machine. {NO_CLUSTER}")

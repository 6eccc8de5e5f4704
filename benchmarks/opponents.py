"""Give PPO and SAC the seconds that `algo=auto` took, on each task of a finished sweep.

    python -m benchmarks.opponents SWEEP && apg-bench report SWEEP SWEEP-opponents

Each has one setting, `preset=general`, unless you add to it: `--algo ppo --set gamma=0.96`. A short trial measures its
speed, which gives its `total_steps`. So run this on the machine that ran the sweep. Run it again to go on after an
interruption.

If success ends an episode, a learner may hover beside the goal instead. So on such a task each trains twice, the second
time past a success.
"""

import argparse
import multiprocessing
import os
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, cast
from unittest import mock

from omegaconf import OmegaConf

import apg_bench
from apg_bench.config.composer import Composer
from apg_bench.config.fields import flatten
from apg_bench.runs.directory import RunDirectory, read_stored

TRIAL_STEPS = {"ppo": 800_000, "sac": 24_000}
TRIAL_SECONDS = 30  # On a costly task, a trial has no more steps than `auto` made in so long.
MARGIN = 1.1  # A trial's speed can be off by a tenth, and that should not count against the opponent.
# Of the seconds. An opponent that had less or more is trained again: a grasp, once learned, makes steps dearer.
LEAST_SHARE, MOST_SHARE = 0.9, 2.0


def train_as_long_as(run: Path, algo: str, past_success: bool, directory: Path, overrides: dict[str, Any]) -> str:
    config, own = RunDirectory(run).config(), read_stored(run / "result.json")
    seconds = own["train_seconds"]
    settings: dict[str, Any] = {"env": config["env"]["name"], "algo": algo, "preset": "general"}
    settings |= {key: config[key] for key in ("seed", "threads")}
    settings |= {f"++{key}": value for key, value in flatten({"env": config["env"], "eval": config["eval"]}).items()}
    # A short task suits a nearer discount than the preset's, and the opponent may know that too.
    settings["gamma"] = min(config["gamma"], Composer().config([f"algo={algo}", "preset=general"]).gamma)
    settings |= {"++env.terminate_on_success": False} if past_success else {}
    settings |= overrides
    folders = config.get("code_dirs") or [None]
    if (directory / "config.yaml").exists():
        steps = RunDirectory(directory).config()["total_steps"]
    else:
        steps = min(TRIAL_STEPS[algo], int(TRIAL_SECONDS * own["env_steps"] / seconds))
        brief = {"total_steps": steps, "eval.points": 1, "eval.episodes": 1, "eval.curve_episodes": 1}
        # That so short a trial learns nothing is worth no warning.
        with tempfile.TemporaryDirectory() as scratch, mock.patch("apg_bench.runs.loop.log"):
            trial = apg_bench.train(settings | brief, directory=scratch, config_dir=folders[0]).result
        steps = int(MARGIN * seconds * trial["env_steps"] / trial["train_seconds"])
    while True:
        result = apg_bench.train(settings, total_steps=steps, directory=directory, config_dir=folders[0]).result
        if LEAST_SHARE < result["train_seconds"] / seconds < MOST_SHARE:
            break
        steps = int(MARGIN * seconds * steps / result["train_seconds"])
        shutil.rmtree(directory)
    return f"{directory}: {result['train_seconds']:.0f} s against {seconds:.0f} s"


def ends_at_success(run: Path) -> bool:
    can_succeed = read_stored(run / "result.json")["eval"].get("success_rate") is not None
    return can_succeed and RunDirectory(run).config()["env"].get("terminate_on_success", True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sweep", type=Path, help="a sweep's directory, or one run's")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at once; as many as the sweep had")
    parser.add_argument("--algo", nargs="+", choices=list(TRIAL_STEPS), default=list(TRIAL_STEPS))
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="these go to SWEEP-opponents-tuned")
    arguments = parser.parse_args()
    overrides = flatten(cast(dict, OmegaConf.to_container(OmegaConf.from_dotlist(arguments.set))))
    results = [
        path for path in sorted(arguments.sweep.rglob("result.json")) if read_stored(path)["status"] == "completed"
    ]
    if not (runs := {path.parent: RunDirectory(path.parent).config() for path in results}):
        parser.error(f"{arguments.sweep} holds no completed run")
    first_seed = min(config["seed"] for config in runs.values())
    root = Path(f"{arguments.sweep}-opponents" + ("-tuned" if overrides else ""))
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = [
            pool.submit(train_as_long_as, run, algo, past, root / (algo + "-past-success" * past) / run.name, overrides)
            for run, config in runs.items()
            if config["seed"] == first_seed
            for algo in arguments.algo
            for past in ([False, True] if ends_at_success(run) else [False])
        ]
        for job in jobs:
            print(job.result(), flush=True)


if __name__ == "__main__":
    main()

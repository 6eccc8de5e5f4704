"""Whether a run has settings that were not chosen for its task."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apg_bench.paths import CONF

PAPER_TASKS = "point_mass_simple", "point_mass_navigate", "push_t", "franka_reach"
# As in conf/preset/paper.yaml.
PAPER_LR = 2.5e-4
PAPER_EXPLORATION = {"num_envs": 4, "network.init_log_std": -2.0}
UNTUNED = "has the paper's settings"
_PRESETS = {"ppo": "try both preset=general and preset=tuned, or ", "apg": "use preset=tuned, or "}


def untuned_warning(setting: Mapping[str, Any]) -> str | None:
    """For a flat config with the paper's learning rate and its batch or noise. For PPO, those two suffice."""
    algo, kept = str(setting["algo.name"]), [setting.get(key) == own for key, own in PAPER_EXPLORATION.items()]
    is_papers = (setting["lr"] == PAPER_LR and any(kept)) or (algo == "ppo" and all(kept))
    if not is_papers or setting["env.name"] in PAPER_TASKS:
        return None
    search = "search.trials=20 'lr=tag(log,interval(1e-4,1e-2))' 'network.init_log_std=interval(-2,0)' num_envs=16,64"
    return (
        f"{algo.upper()} {UNTUNED}, or most of them. They were chosen for other tasks, and it may learn little here. "
        f"Before you compare methods, {_PRESETS.get(algo, '')}search: {search}."
    )


def empty_preset_warning(setting: Mapping[str, Any]) -> str | None:
    """For a flat config whose preset has no values for its algorithm and task, though a report would name it."""
    preset, algo, env = (setting[key] for key in ("preset", "algo.name", "env.name"))
    if preset not in ("tuned", "general") or algo == "auto":
        return None
    files = f"preset/by_algo/{preset}/{algo}.yaml", f"preset/by_task/{preset}/{env}/{algo}.yaml"
    if any((Path(folder) / file).exists() for folder in (CONF, *setting.get("code_dirs", ())) for file in files):
        return None
    return f"preset={preset} has no settings for {algo} on {env}, so this run has the algorithm's defaults."

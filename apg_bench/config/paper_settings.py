"""Whether a run has the paper's settings on a task that they were not chosen for."""

from collections.abc import Mapping
from typing import Any

PAPER_TASKS = "point_mass_simple", "point_mass_navigate", "push_t", "franka_reach"
# As in conf/preset/paper.yaml.
PAPER_LR = 2.5e-4
PAPER_EXPLORATION = {"num_envs": 4, "network.init_log_std": -2.0}
_PRESETS = {"ppo": "preset=general", "apg": "preset=tuned"}


def untuned_warning(setting: Mapping[str, Any]) -> str | None:
    """For a flat config. A run counts as tuned once its learning rate, or both its batch and its noise, differ."""
    is_papers = setting["lr"] == PAPER_LR and any(setting.get(key) == own for key, own in PAPER_EXPLORATION.items())
    if not is_papers or setting["env.name"] in PAPER_TASKS:
        return None
    algo = str(setting["algo.name"])
    preset = f"use {_PRESETS[algo]}, or " if algo in _PRESETS else ""
    return (
        f"{algo.upper()} has the paper's settings, which were chosen for other tasks, and may learn little here. "
        f"Before you compare methods, {preset}search: search.trials=20 'lr=tag(log,interval(1e-4,1e-2))'."
    )

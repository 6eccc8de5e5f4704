"""Analytic policy gradients, compared fairly with PPO. Importing this registers the Gymnasium envs."""

import sys

if sys.platform == "win32":
    raise SystemExit("apg-bench runs on Linux and macOS. On Windows, use it inside WSL: `wsl --install`.")

import gymnasium

from apg_bench.api import fit_task, load_policy, load_results, make_task, train
from apg_bench.errors import UserError
from apg_bench.paths import CONF
from apg_bench.released import OldModules

__all__ = ["UserError", "fit_task", "load_policy", "load_results", "make_task", "train"]

sys.meta_path.append(OldModules())

# Every built-in task that needs no key to be given.
GYMNASIUM_IDS = {
    f"apg_bench/{''.join(map(str.capitalize, path.stem.split('_')))}-v0": path.stem
    for path in sorted((CONF / "env").glob("*.yaml"))
    if b"???" not in path.read_bytes()
}

for _id, _name in GYMNASIUM_IDS.items():
    gymnasium.register(
        _id,
        entry_point="apg_bench.engines.gym_envs:TaskEnv",
        vector_entry_point="apg_bench.engines.gym_envs:TaskVectorEnv",
        kwargs={"task": _name},
    )

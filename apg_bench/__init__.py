"""Analytic policy gradients, compared fairly with PPO. Importing this registers the Gymnasium envs."""

import gymnasium

from apg_bench.api import load_policy, load_results, make_task, train
from apg_bench.errors import UserError

__all__ = ["UserError", "load_policy", "load_results", "make_task", "train"]

GYMNASIUM_IDS = {
    "apg_bench/PointMassSimple-v0": "point_mass_simple",
    "apg_bench/PointMassNavigate-v0": "point_mass_navigate",
    "apg_bench/PushT-v0": "push_t",
    "apg_bench/FrankaReach-v0": "franka_reach",
    "apg_bench/PushTContact-v0": "push_t_contact",
    "apg_bench/CartpoleSwingup-v0": "cartpole_swingup",
}

for _id, _name in GYMNASIUM_IDS.items():
    gymnasium.register(
        _id,
        entry_point="apg_bench.engines.gym_envs:TaskEnv",
        vector_entry_point="apg_bench.engines.gym_envs:TaskVectorEnv",
        kwargs={"task": _name},
    )

"""A stored config in today's keys, with the meaning that it had when it was written."""

from collections.abc import Mapping
from typing import Any

# Keys that the first release lacked, with the values that behave as it did.
ADDED: dict[str, Any] = {
    "gradient_check": "refuse",
    "allow_code_change": False,
    "adjoint_clip": None,
    "init_from": None,
    "reset_log_std": None,
    "extensions": None,
    "network": {
        "hidden": None,
        "critic_hidden": None,
        "activation": "tanh",
        "state_dependent_std": False,
        "squash": False,
        "_target_": None,
        "kwargs": {},
    },
}
_ROBOT_KEYS = {"frame_skip", "passes", "round_contacts", "simulator"}


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    config = _filled(stored, ADDED)
    env = config.get("env", {})
    if env.get("_target_") == "apg_bench.tasks.gym.GymTask" and "max_steps" not in env:
        # Its horizon applied only to an env without a time limit.
        config["env"] = {**env, "horizon": None, "max_steps": env.get("horizon", 1000)}
    if env.keys() >= _ROBOT_KEYS and "revision" not in env:
        # Gymnasium's robots read their files alike in both revisions.
        config["env"] = {**env, "revision": 2 if "gym_id" in env else 1}
    return config


def _with_stored_defaults(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any] | None:
    """`config` with the stored revision of its task, if that is an earlier one."""
    if stored["env"].get("revision") == 1 and config["env"].get("revision") == 2:
        return {**config, "env": {**config["env"], "revision": 1}}
    return None


def _filled(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    filled = dict(values)
    for key, default in defaults.items():
        filled[key] = _filled(values.get(key, {}), default) if isinstance(default, dict) else values.get(key, default)
    return filled

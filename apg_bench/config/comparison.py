"""Which keys of a stored config affect results, and how two configs differ."""

from collections.abc import Mapping
from typing import Any

from apg_bench.config.fields import flatten

# How and where a run executes. These may change when it is resumed.
OPERATIONAL = {"device", "threads", "video", "checkpoint_seconds", "logger", "launcher", "code_dirs"}
UNUSED_BY_PPO = {"seg", "segment", "bootstrap", "equalize_grad_steps", "ppo_batch"}


def identity(config: Mapping[str, Any]) -> dict[str, Any]:
    """The dotted keys that make a run the run that it is."""
    return flatten({key: value for key, value in config.items() if key not in OPERATIONAL})


def effective(config: Mapping[str, Any]) -> dict[str, Any]:
    """`identity` without the keys that the run's algorithm never reads."""
    unused = UNUSED_BY_PPO if config["algo"]["_target_"] == "apg_bench.algos.ppo.PPO" else set()
    return identity({key: value for key, value in config.items() if key not in unused})


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Key -> both values, for the keys of two flat mappings that differ. An absent key counts as null."""
    keys = sorted(first.keys() | second.keys())
    return {key: (first.get(key), second.get(key)) for key in keys if first.get(key) != second.get(key)}


def spell(value: Any) -> str:
    """A value as it would be typed in an override."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.12g}" if isinstance(value, float) else str(value)

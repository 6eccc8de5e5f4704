"""Which keys of a stored config affect results, and how two configs differ."""

import json
from collections.abc import Mapping
from typing import Any

from apg_bench.config.fields import flatten
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.released import moved_from

__getattr__ = moved_from(__name__)

# How and where a run executes. These may change when it is resumed.
OPERATIONAL = {"device", "threads", "video", "checkpoint_seconds", "logger", "launcher", "code_dirs"}
OPERATIONAL |= {"gradient_check", "allow_code_change"}


def identity(config: Mapping[str, Any]) -> dict[str, Any]:
    """The dotted keys that affect a run's results, and so must not change on a resume."""
    return flatten({key: value for key, value in config.items() if key not in OPERATIONAL})


def effective(config: Mapping[str, Any]) -> dict[str, Any]:
    """`identity` without the keys that the run's algorithm never reads."""
    target = config["algo"]["_target_"]
    unused = UNUSED_KEYS.get(target.rpartition(".")[2], ()) if target.startswith("apg_bench.") else ()
    return identity({key: value for key, value in config.items() if key not in unused})


def canonical(keys: Mapping[str, Any]) -> str:
    """Text that is the same for two flat mappings without `differences`."""
    return json.dumps({key: value for key, value in keys.items() if value is not None}, sort_keys=True, default=str)


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Key -> both values, for the keys of two flat mappings that differ. An absent key counts as null."""
    keys = sorted(first.keys() | second.keys())
    return {key: (first.get(key), second.get(key)) for key in keys if first.get(key) != second.get(key)}


def spell(value: Any) -> str:
    """A value as it would be typed in an override."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.12g}" if isinstance(value, float) else str(value)

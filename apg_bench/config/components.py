"""Components are dataclasses, named in YAML by `_target_`; the other keys are their fields."""

import dataclasses
import importlib
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from apg_bench.config import algos, tasks
from apg_bench.config.fields import Settings, checked
from apg_bench.errors import UserError

Node = dict[str, Any]
LABELS = ("name", "_target_")


def add_code_dirs(folders: Iterable[str]) -> None:
    """Make the Python files in a user's folders importable."""
    sys.path.extend(folder for folder in folders if folder not in sys.path)


def settings_of(node: Mapping[str, Any], key: str) -> Any:
    """The node's checked fields. For a built-in component this imports none of its code."""
    target = _target(node, key)
    twin = target.rpartition(".")[2] + "Settings"
    light = getattr(tasks, twin, None) or getattr(algos, twin, None)
    kind = light if light and target.startswith("apg_bench.") else _import(target, key)
    return checked(kind, _fields(node), f"{key}.")


def build(node: Mapping[str, Any], key: str) -> Any:
    """The component itself."""
    return checked(_import(_target(node, key), key), _fields(node), f"{key}.")


def normalized(node: Mapping[str, Any], key: str) -> Node:
    """The node with every field present and of its declared type."""
    fields = dataclasses.asdict(settings_of(node, key))
    name = node.get("name") or node["_target_"].rpartition(".")[2]
    return {"name": str(name), "_target_": node["_target_"], **fields}


def _fields(node: Mapping[str, Any]) -> Node:
    return {name: value for name, value in node.items() if name not in LABELS}


def _target(node: Mapping[str, Any], key: str) -> str:
    target = node.get("_target_")
    if not isinstance(target, str) or "." not in target:
        raise UserError(f"{key}._target_={target!r}: must name a class, as in my_file.MyClass")
    return target


def _import(target: str, key: str) -> type[Settings]:
    module, _, name = target.rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name)
    except Exception as error:  # A user's file can raise anything.
        raise UserError(f"{key}._target_={target}: {type(error).__name__}: {error}") from error
    if not (isinstance(kind, type) and issubclass(kind, Settings)):
        raise UserError(f"{key}._target_={target}: must subclass apg-bench's base class for '{key}'")
    return kind

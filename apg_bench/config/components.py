"""Components are dataclasses, named in YAML by `_target_`; the other keys are their fields."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from apg_bench.config.fields import Count, Settings, checked, plain
from apg_bench.config.shared_task import shared
from apg_bench.config.user_modules import add_code_dirs as add_code_dirs
from apg_bench.config.user_modules import import_module
from apg_bench.errors import UserError
from apg_bench.released import current_target

Node = dict[str, Any]
LABELS = ("name", "_target_")
# Classes that were handed to `train()`, by their targets.
LIVE_CLASSES: dict[str, type] = {}


@dataclass(frozen=True, kw_only=True)
class TaskSettings(Settings):
    """What planning a run must know of a task."""

    horizon: Count
    terminate_on_success: bool = True

    differentiable: ClassVar[bool] = True
    supports_float64: ClassVar[bool] = True

    @property
    def step_limit(self) -> int:
        """An episode's length, for planning."""
        return self.horizon

    def verify(self) -> None:
        """Raise a UserError if a file or package that the task needs is unusable. It runs before any job starts."""


@dataclass(frozen=True, kw_only=True)
class AlgorithmSettings(Settings):
    """What the loop must know of an algorithm to plan its budget. An update is one rollout's learning."""

    differentiates: ClassVar[bool] = False
    needs_continuous_actions: ClassVar[bool] = False
    unused_keys: ClassVar[tuple[str, ...]] = ()  # Top-level keys that it never reads, and reports leave out.

    @classmethod
    def with_choices(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """A whole config's unchecked values, with those that the algorithm chooses from the task filled in."""
        return dict(values)

    def describe_choices(self, config: Any) -> list[str]:
        """Sentences on those choices."""
        return []

    def fresh_until(self, config: Any) -> int:
        """The env step until which it may begin anew, so that a drop of its curve means nothing."""
        return 0

    def steps_per_rollout(self, horizon: int) -> int:
        return horizon

    def grad_steps_per_update(self) -> int:
        return 1

    def updates_per_iteration(self) -> int:
        """How many updates share a learning rate."""
        return 1


def settings_of(node: Mapping[str, Any], key: str) -> Any:
    """The node's checked fields."""
    return build(node, key)


def settings_class(target: str, key: str) -> Any:
    kind = find(target, key)
    if not (isinstance(kind, type) and issubclass(kind, Settings)):
        raise UserError(f"{key}._target_={target}: must subclass apg-bench's base class for '{key}'")
    return kind


def build(node: Mapping[str, Any], key: str) -> Any:
    """The component itself."""
    target = node.get("_target_")
    if not isinstance(target, str) or "." not in target:
        raise UserError(f"{key}._target_={target!r}: must name a class, as in my_file.MyClass")
    built = checked(settings_class(target, key), fields_of(node), f"{key}.")
    return shared(built) if key == "env" else built


def normalized(node: Mapping[str, Any], key: str) -> Node:
    """The node with every field present and of its declared type."""
    fields = plain(settings_of(node, key), f"{key}.")
    name = node.get("name") or node["_target_"].rpartition(".")[2]
    return {"name": str(name), "_target_": current_target(node["_target_"]), **fields}


def fields_of(node: Mapping[str, Any]) -> Node:
    return {name: value for name, value in node.items() if name not in LABELS}


def find(target: str, key: str) -> Any:
    """What a `_target_` names."""
    module, _, name = target.rpartition(".")
    if target in LIVE_CLASSES:
        return LIVE_CLASSES[target]
    if module == "__main__" and not hasattr(sys.modules[module], name):
        raise UserError(
            f"{key}._target_={target}: this class was defined in a script or notebook. Define it again and pass it "
            "to the same train() call, or move it to a file of its own before training"
        )
    try:
        return getattr(import_module(module), name)
    except Exception as error:  # A user's file can raise anything.
        raise UserError(f"{key}._target_={target}: {type(error).__name__}: {error}") from error

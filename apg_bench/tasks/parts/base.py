"""What a part is. A task calls each hook on all of its parts, in their order."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias, TypeVar

import torch
from torch import Tensor

from apg_bench.physics.variation import Variation
from apg_bench.robots.readings import Name
from apg_bench.tasks.terms import Fields, MirrorRule, reward

Value = TypeVar("Value")
# A value, or a function that gives it later. The parts make the model, so what depends on the model must wait.
Later: TypeAlias = Value | Callable[[], Value]


@dataclass
class Drive:
    """What is about to act on the robot."""

    ctrl: Tensor  # [n, nu], or [n, time step, nu] after a delay.
    variation: Variation
    forces: dict[Name, Tensor]  # As for `Robot.advance`.


class Part:
    """Override the hooks that you need. Methods marked as terms become the task's."""

    task: Any  # Set before any hook is called.

    needs: ClassVar[tuple[str, ...]] = ()  # The names of the parts that it cannot do without.
    noise_dim: ClassVar[int] = 0  # The standard normals [n, noise_dim] that it gets in each step.
    remembered: ClassVar[tuple[str, ...]] = ()  # Its fields that an exported controller keeps. They begin as zeros.
    mirrors: ClassVar[Mapping[str, MirrorRule] | None] = None  # Each field's mirror rule, if it is symmetric.
    is_shortcut: ClassVar[bool] = False  # Whether it only makes training cheaper. The episodes in MuJoCo leave it out.

    @property
    def mj(self) -> Any:
        """The `MjModel` of the completed file, without the meshes that are only seen."""
        return self.task.light_scene

    def complete(self, spec: Any) -> list[str]:
        """Add to the `MjSpec` what the file lacks, and say what. The result is `task.scene()`."""
        return []

    def for_training(self, spec: Any) -> None:
        """Change the completed `MjSpec` into the model that the task steps."""

    def start(self, state: Fields, generator: torch.Generator) -> Mapping[str, Tensor]:
        """Its own fields, each [n, ...]. `state` has those of the task and of the parts before it."""
        return {}

    def sense(self, state: Fields) -> dict[str, Tensor]:
        """Inputs of the controller, each [n, size]. Terms can read them as fields."""
        return {}

    def first_memory(self, sensed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Its remembered fields that a controller works out at its first call, from its inputs and its memory."""
        return {}

    def actuate(self, state: Fields, action: Tensor, outputs: dict[str, Tensor]) -> Fields:
        """Add to the controller's `outputs`, and return the state with what the controller now remembers."""
        return state

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        """Change `drive`, and return the state."""
        return state

    def after_physics(self, state: Fields, noise: Tensor) -> Fields:
        return state

    def failed(self, state: Fields) -> Tensor | None:
        return None

    def succeeded(self, state: Fields) -> Tensor | None:
        return None

    def truncated(self, state: Fields) -> Tensor | None:
        return None

    def description(self) -> dict[str, Any]:
        """Its share of the controller's metadata."""
        return {}

    def findings(self) -> list[str]:
        return []

    def approximations(self) -> list[str]:
        return []

    def has_terms(self) -> bool:
        """Whether its marked methods apply to this robot."""
        return True

    def overrides(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(Part, hook)


def forwarded(kind: type[Part], name: str, weight: float | str | None = None) -> Any:
    """A part's term as a method of a task. The task then decides the terms' order, and a subclass can override it."""

    @functools.wraps(getattr(kind, name))
    def method(task: Any, *arguments: Any) -> Tensor:
        return getattr(task.part(kind), name)(*arguments)

    return method if weight is None else reward(method, weight=weight)


def control_of(outputs: Mapping[str, Tensor]) -> Tensor:
    return outputs["ctrl" if "ctrl" in outputs else "joint_target"]


def value_of(argument: Later[Value]) -> Value:
    return argument() if callable(argument) else argument


def zeros(state: Fields, *shape: int) -> Tensor:
    return state.qpos.new_zeros(len(state.qpos), *shape)


def chance(noise: Tensor, probability: float) -> Tensor:
    """Standard normals -> true with that probability."""
    return as_uniform(noise) > 1 - 2 * probability


def as_uniform(noise: Tensor) -> Tensor:
    """Standard normals -> uniform in [-1, 1]."""
    return torch.erf(noise / math.sqrt(2))


def closeness(square: Tensor, width: float) -> Tensor:
    """1 where an error's square is 0, and a half at `width`. Unlike a bell, it has a slope however far off that is."""
    return 1 / (1 + square / width**2)

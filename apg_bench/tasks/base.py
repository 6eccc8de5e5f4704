"""What a task is: pure functions of a state tensor."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from apg_bench.bridge import start_warp
from apg_bench.config.tasks import TaskSettings
from apg_bench.errors import UserError
from apg_bench.tasks.canvas import Canvas


@dataclass(frozen=True)
class WarpStep:
    """One env's step as `wp.func`s over vectors, which the fused engine inlines and differentiates."""

    step: Any  # (state, action, constants) -> next state, reward, success
    constants: Any  # An instance of a `wp.struct`. Its values can change without recompiling.
    observe: Any = None  # (state, constants) -> observation; None if the state is the observation.


@dataclass(frozen=True, kw_only=True)
class Task(TaskSettings, ABC):
    """Subclass as a frozen dataclass, whose fields are the keys of the task's YAML file.

    A task keeps no state and draws no global random numbers. The engine clips actions to [-1, 1] before
    `step` sees them, and handles time limits and resets.
    """

    state_dim: ClassVar[int]
    obs_dim: ClassVar[int]
    action_dim: ClassVar[int]
    defines_success: ClassVar[bool] = True
    frames_per_second: ClassVar[int] = 25

    @abstractmethod
    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        """Start states [n, state_dim], on the generator's device."""

    @abstractmethod
    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """[n, state_dim], [n, action_dim] -> next state, reward [n], success [n] (bool)."""

    def observe(self, state: Tensor) -> Tensor:
        """[n, state_dim] -> [n, obs_dim]."""
        return state

    def warp_step(self) -> WarpStep | None:
        """The same step for the fused engine, if the task offers it."""
        return None

    def draw(self, state: list[float], canvas: Canvas) -> None:
        raise UserError(f"{type(self).__name__} has no draw(state, canvas) method, so it cannot be rendered")

    def render(self, state: list[float], pixels: int = 320) -> np.ndarray:
        """One state as [pixels, pixels, 3] bytes."""
        canvas = Canvas(pixels)
        self.draw(state, canvas)
        return canvas.array()

    def fill(self, struct: Any, **values: Any) -> Any:
        """An instance of a `wp.struct`, each field from `values` or this task's attribute of that name."""
        start_warp()
        instance = struct()
        for name in struct.vars:
            setattr(instance, name, values[name] if name in values else getattr(self, name))
        return instance


def uniform(low: float, high: float, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.empty(shape, device=generator.device).uniform_(low, high, generator=generator)


def length(vectors: Tensor) -> Tensor:
    """The norm over the last dimension. Its gradient at zero is zero, where a square root's is NaN."""
    return torch.linalg.vector_norm(vectors, dim=-1)


def wrap(angle: Tensor) -> Tensor:
    """Into [-pi, pi), with gradient 1 everywhere."""
    return angle - math.tau * torch.floor(angle / math.tau + 0.5)


def bell(distance: Tensor, width: float) -> Tensor:
    return torch.exp(-distance.square() / (2 * width**2))

"""Parts that end an episode, or judge it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import Positive
from apg_bench.errors import UserError
from apg_bench.tasks.parts.base import Part, zeros
from apg_bench.tasks.parts.legs import Legs, trunk_axes
from apg_bench.tasks.terms import Fields, metric


class Falls(Part):
    """A robot with `Legs` fails when it has tipped by 45 degrees, or sunk by 40% of its height."""

    needs = ("Legs",)

    def failed(self, state: Fields) -> Tensor:
        return ~((state.motion.up[:, 2] > 0.7) & (state.motion.sinking < 0.4))


@dataclass
class Bounds(Part):
    """An episode is truncated when the trunk is farther than `distance` from the origin, along x or y."""

    distance: Positive

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        trunk_axes(self.task)  # It refuses a fixed base.
        if self.task.has_part(Legs) and not self.task.part(Legs).ground.is_flat:
            raise UserError("Bounds: rough ground repeats without an edge, and episodes start anywhere on it")
        return {}

    def truncated(self, state: Fields) -> Tensor:
        return state.qpos[:, :2].abs().amax(1) > self.distance


@dataclass
class Hold(Part):
    """An episode succeeds if `error(state)` [n] is under `tolerance` for the whole of its last second.

    Terms can read that error as `after.distance`.
    """

    error: Callable[[Fields], Tensor]
    tolerance: Positive

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"steps": zeros(state, 1), "held": zeros(state, 1)}

    def after_physics(self, state: Fields, noise: Tensor) -> Fields:
        held = (state.held + 1) * ((distance := self.error(state)) < self.tolerance)[:, None]
        return state.replace(steps=state.steps + 1, held=held).with_extras(distance=distance)

    def succeeded(self, state: Fields) -> Tensor:
        horizon = self.task.horizon
        return (state.steps[:, 0] > horizon - 0.5) & (state.held[:, 0] > min(1 / self.task.dt, horizon) - 0.5)

    @metric
    def distance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.distance

    def description(self) -> dict[str, float]:
        return {"tolerance": self.tolerance}

"""Disturbances, and physics that each episode draws. `env.vary` draws more."""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from apg_bench.config.fields import NonNegative, Positive, PositiveRange
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts.base import Drive, Later, Part, chance, value_of, zeros
from apg_bench.tasks.parts.legs import trunk_axes
from apg_bench.tasks.terms import Fields


@dataclass
class Pushes(Part):
    """Now and then the trunk's horizontal velocity changes at once, by a normal with the deviation `speed`."""

    speed: Later[NonNegative] = 0.3
    seconds: Positive = 3.0  # Between pushes, on average.

    noise_dim = 3

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        push = noise[:, 1:] * chance(noise[:, :1], self.task.dt / self.seconds) * value_of(self.speed)
        return pushed(self.task, state, push)


@dataclass
class Gusts(Part):
    """A `wind` [n, 3] accelerates the trunk. It wanders with that deviation, in m/s^2, and that time constant."""

    deviation: Later[NonNegative] = 0.3
    seconds: Later[Positive] = 1.0

    noise_dim = 3

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"wind": zeros(state, 3)}

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        keep = math.exp(-self.task.dt / value_of(self.seconds))
        wind = keep * state.wind + math.sqrt(1 - keep**2) * value_of(self.deviation) * noise
        return pushed(self.task, state.replace(wind=wind), self.task.dt * wind)


@dataclass
class Mass(Part):
    """Each episode draws one factor on all masses, the field `weight`."""

    factors: PositiveRange = 0.9, 1.2

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"weight": uniform(*self.factors, (len(state.qpos), 1), generator)}

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        factors, others = state.weight.detach().expand(-1, self.task.robot.mj.nbody), drive.variation.mass
        drive.variation = replace(drive.variation, mass=factors if others is None else factors * others)
        return state


def pushed(task: object, state: Fields, change: Tensor) -> Fields:
    """With `change` [n, 2 or 3] added to the trunk's velocity."""
    trunk_axes(task)  # It refuses a fixed base.
    return state.replace(qvel=state.qvel + F.pad(change, (0, state.qvel.shape[1] - change.shape[1])))

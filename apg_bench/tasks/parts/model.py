"""Parts that complete the file, or make its model cheaper to train on."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import mujoco

from apg_bench.config.fields import Positive
from apg_bench.robots import spec_editing
from apg_bench.robots.completion import with_floor
from apg_bench.robots.legged.morphology import likely_contacts
from apg_bench.robots.readings import find
from apg_bench.robots.robot import INTEGRATORS
from apg_bench.tasks.parts.base import Later, Part, value_of
from apg_bench.tasks.parts.legs import Legs


class Floor(Part):
    """Adds one, if the file has none."""

    def complete(self, spec: Any) -> list[str]:
        return with_floor(spec, self.task.revision)


@dataclass
class TimeStep(Part):
    """Training takes time steps of up to so many seconds, and never shorter ones than the file."""

    longest: Later[Positive]
    integrator: Literal["euler", "rk4", "implicitfast"] | None = None

    is_shortcut = True

    def for_training(self, spec: Any) -> None:
        period, option, usual = self.task.control_period, spec.option, mujoco.MjOption()
        option.timestep = period / math.ceil(period / max(value_of(self.longest), option.timestep) - 1e-9)
        option.integrator = INTEGRATORS[self.integrator] if self.integrator else option.integrator
        # The twin's solver always converges, and it has no noslip pass.
        option.iterations, option.ls_iterations, option.noslip_iterations = usual.iterations, usual.ls_iterations, 0


@dataclass
class Contacts(Part):
    """In training only these bodies touch the floor, and no two touch each other.

    "feet" are those of `Legs`. Links that come close to each other in a stride then keep their contacts too.
    """

    on_floor: list[str] | Literal["all", "feet"] = "all"

    is_shortcut = True

    def for_training(self, spec: Any) -> None:
        spec_editing.keep_contacts(spec, *self.couples())

    def couples(self) -> list[tuple[set[int], set[int]]]:
        """Pairs of sets of the scene's geoms. Each geom of one set can touch each of the other."""
        fixed = spec_editing.fixed_geoms(mj := self.mj)
        if self.on_floor == "feet":
            morphology = self.task.part(Legs).morphology
            return [({geom for leg in morphology.legs for geom in leg.geoms}, fixed), *likely_contacts(mj, morphology)]
        named = range(mj.nbody) if self.on_floor == "all" else [find(mj, name, "body")[1] for name in self.on_floor]
        solid = set(spec_editing.solid_geoms(mj)) - fixed
        return [({geom for geom in solid if mj.body_weldid[mj.geom_bodyid[geom]] in mj.body_weldid[named]}, fixed)]

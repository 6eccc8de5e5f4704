"""The forces of a last time step, from whichever simulator made it."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.physics.sensors import SITE, Sensors
from apg_bench.robots.mujoco_batch import Results


class LastStep:
    """What MuJoCo's data holds after a step. Each is computed only if it is asked for."""

    def wrenches(self) -> Tensor:
        raise self._lacks("contact forces")

    def actuator_force(self) -> Tensor:
        raise self._lacks("actuator forces")

    def constraint_force(self) -> Tensor:
        raise self._lacks("constraint forces")

    def sensor(self, number: int) -> Tensor:
        raise self._lacks("sensors of forces")

    def position(self, kind: int, number: int) -> Tensor:
        raise self._lacks("positions")

    def _lacks(self, what: str) -> UserError:
        return UserError(f"a task's own simulate() gives no {what}")


@dataclass
class InTwin(LastStep):
    sensed: Sensors  # Where the last time step began.
    last: Sensors  # Where its forces were last evaluated.

    def wrenches(self) -> Tensor:
        return self.last.external_wrenches()

    def actuator_force(self) -> Tensor:
        return self.last.acting.actuator_force

    def constraint_force(self) -> Tensor:
        return self.last.acting.constraint_force

    def sensor(self, number: int) -> Tensor:
        return self.sensed.read(number)

    def position(self, kind: int, number: int) -> Tensor:
        return self.last.pose.origin + self.last.frame(kind, number).pos


@dataclass
class InMuJoCo(LastStep):
    mj: Any
    results: Results

    def wrenches(self) -> Tensor:
        return self.results.cfrc_ext

    def actuator_force(self) -> Tensor:
        return self.results.actuator_force

    def constraint_force(self) -> Tensor:
        return self.results.qfrc_constraint

    def sensor(self, number: int) -> Tensor:
        return self.results.sensordata[:, self.mj.sensor_adr[number] :][:, : self.mj.sensor_dim[number]]

    def position(self, kind: int, number: int) -> Tensor:
        return (self.results.site_xpos if kind == SITE else self.results.xpos)[:, number]


@dataclass
class WrenchesOnly(LastStep):
    given: Tensor

    def wrenches(self) -> Tensor:
        return self.given

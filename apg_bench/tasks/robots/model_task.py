"""A task of named terms on a model file."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import File, Number
from apg_bench.errors import UserError
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.last_step import WrenchesOnly
from apg_bench.robots.robot import Outcome, State, Variation
from apg_bench.tasks.base import uniform
from apg_bench.tasks.robots.base import RobotTask
from apg_bench.tasks.terms import Fields, TermTask, metric

_Varied = Literal["mass", "centre_of_mass", "friction", "armature", "damping", "frictionloss", "gain", "servo_damping"]


@dataclass(frozen=True, kw_only=True)
class _RobotTerms(TermTask, RobotTask):
    """The state begins with `qpos` and `qvel`, and `state.robot` reads it by the file's names."""

    # For each field of `Variation`, the range from which an episode draws each of its numbers.
    vary: dict[_Varied, tuple[Number, Number]] = field(default_factory=dict)

    def advance(self, state: Fields, ctrl: Tensor, variation: Variation | None = None) -> Fields:
        """The state after `frame_skip` time steps under this control. Its `robot` is an `Outcome`, with the forces."""
        start, variation = self._robot_state(state.stored_fields), self._variation(state.stored_fields, variation)
        if type(self).simulate is RobotTask.simulate and "simulate" not in vars(self):
            outcome = self.robot.advance(start, ctrl, self._time_steps, variation)
        else:
            outcome = self._through_simulate(state, start, ctrl)
        moved = {name: part for name, part in outcome.state._asdict().items() if name in state.stored_fields}
        return state.replace(**moved).with_extras(robot=outcome, ctrl=ctrl)

    @metric
    def blow_ups(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.robot.unstable if isinstance(after.robot, Outcome) else torch.zeros_like(action[:, 0])

    def verify(self) -> None:
        for name, (low, high) in self.vary.items():
            if low > high or (name != "centre_of_mass" and low < 0) or (name in ("mass", "friction") and low == 0):
                raise UserError(f"env.vary.{name}=[{low}, {high}]: must rise, and a factor must be positive")
        RobotTask.verify(self)
        super().verify()

    def _first_fields(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        own, mj = dict(self.start(n, generator)), self.robot.mj
        resting = self.robot.start(n, getattr(self, "keyframe", None))
        stored = {"qpos": resting.qpos, "qvel": resting.qvel} | own
        stored |= {"act": own.get("act", resting.act)} if self.robot.na else {}
        shapes = Variation.shapes(mj)
        for name, ends in self.vary.items():
            drawn = uniform(*ends, (n, *shapes[name]), generator)
            # MuJoCo cannot move the centre of a body that stands alone.
            stored[f"varied_{name}"] = (
                drawn * drawn.new_tensor(mj.body_simple[:, None] == 0) if name == "centre_of_mass" else drawn
            )
        return stored

    def _named(self, stored: Mapping[str, Tensor]) -> Fields:
        return Fields(stored, {"robot": self.robot.read(self._robot_state(stored), self._variation(stored))})

    def _failure(self, after: Fields) -> Tensor | None:
        failed, unstable = self.failed(after), getattr(after.robot, "unstable", None)
        return unstable if failed is None else failed if unstable is None else failed | unstable

    def _robot_state(self, stored: Mapping[str, Tensor]) -> State:
        return State(stored["qpos"], stored["qvel"], stored.get("act", stored["qvel"][:, :0]))

    def _variation(self, stored: Mapping[str, Tensor], given: Variation | None = None) -> Variation:
        varied: dict[str, Any] = {name: stored[f"varied_{name}"].detach() for name in self.vary}
        for name, value in varied.items():
            if given and (other := getattr(given, name)) is not None:
                varied[name] = value + other if name == "centre_of_mass" else value * other
        return dataclasses.replace(given or Variation(), **varied)

    def _scales(self, state: Fields) -> tuple[Tensor | None, ...]:
        """What `simulate` takes after the control."""
        return ()

    def _through_simulate(self, state: Fields, start: State, ctrl: Tensor) -> Outcome:
        """For a subclass that has its own `simulate`."""
        qpos, qvel, wrenches = self.simulate(start.qpos, start.qvel, ctrl, *self._scales(state))
        readings, unstable = self.robot.read(State(qpos, qvel, start.act)), ~qvel.isfinite().all(1)
        return Outcome(readings, unstable, WrenchesOnly(wrenches))


@dataclass(frozen=True, kw_only=True)
class ModelTask(_RobotTerms):
    """Subclass it with methods marked by `observation` and `reward`.

    Unless you say otherwise, an episode starts in the keyframe, and an action spans each actuator's range.
    """

    model: File
    keyframe: str | None = None
    servo_reach: Number = 1.0  # How far from the keyframe a position servo can aim, in radians or metres.

    adds_servos = True

    @property
    def path(self) -> Path:
        return Path(self.model)

    def start(self, n: int, generator: torch.Generator) -> Mapping[str, Tensor]:
        """Fields of your own, and `qpos` or `qvel` if they are not the keyframe's."""
        return {}

    def transition(self, state: Fields, action: Tensor) -> Fields:
        home = action.new_tensor(self.robot.keyframe(self.keyframe)[0])[None]
        return self.advance(state, self.controls(action, home, self.servo_reach))

    def approximations(self) -> list[str]:
        unenforced = f"{self.path.name} has velocity limits, which only a term of your own would hold it to."
        is_limited = bool(np.isfinite(velocity_limits(self.robot.mj)).any())
        return [*super().approximations(), *self._actuator_warnings(self.servo_reach), *[unenforced] * is_limited]

"""The two kinds of `PartsTask` that have a key `model`: a user's, and one with a packaged robot."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import Count, File, Number, Positive
from apg_bench.errors import UserError
from apg_bench.paths import PACKAGE
from apg_bench.robots.joints import velocity_limits
from apg_bench.tasks.parts import JointTargets, SpeedLimits
from apg_bench.tasks.parts.base import control_of
from apg_bench.tasks.robots.parts_task import PartsTask
from apg_bench.tasks.terms import Fields


@dataclass(frozen=True, kw_only=True)
class ModelTask(PartsTask):
    """Subclass it with `parts`, and with methods marked by `observation` and `reward`.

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
        """Fields of your own, and `qpos` or `qvel` if they are not the keyframe's. The parts then add theirs."""
        return {}

    def transition(self, state: Fields, action: Tensor) -> Fields:
        state, outputs = self.actuate(state, action) if self.bound_parts else (state, {})
        if outputs:
            return self.advance(state, control_of(outputs))
        home = self.home_qpos if self.bound_parts else self.robot.keyframe(self.keyframe)[0]
        return self.advance(state, self.controls(action, action.new_tensor(home)[None], self.servo_reach))

    def verify(self) -> None:
        if self.has_part(JointTargets) and self.servo_reach != ModelTask.servo_reach:
            raise UserError(f"env.servo_reach={self.servo_reach}: a task with JointTargets takes that part's reach=")
        super().verify()

    def approximations(self) -> list[str]:
        unenforced = f"{self.path.name} has velocity limits, which only a term of your own would hold it to."
        is_limited = bool(np.isfinite(velocity_limits(self.robot.mj)).any()) and not self.has_part(SpeedLimits)
        weak = [] if self.has_part(JointTargets) else self._actuator_warnings(self.servo_reach)
        return [*super().approximations(), *weak, *([unenforced] if is_limited else [])]

    def _own_start(self, n: int, generator: torch.Generator, *curriculum: Any) -> Mapping[str, Tensor]:
        return self.start_parts(self.start(n, generator, *curriculum), n, generator)

    def next_fields(self, state: Fields, action: Tensor, noise: Tensor) -> Fields:
        after = super().next_fields(state, action, noise)
        if self.bound_parts and not {"_is_actuated", "_given_ctrl"} <= vars(after).keys():
            raise UserError(f"{type(self).__name__} has parts, so its transition() must call super().transition()")
        return after


@dataclass(frozen=True, kw_only=True)
class PackagedTask(PartsTask):
    """The keys of `walk`, `fly` and `pick`."""

    model: File | None  # None is the packaged one.
    # The file's time steps in a control period. None is the task's usual period.
    frame_skip: Count | None = None  # type: ignore[assignment]
    time_step: Positive | None  # The longest that training takes. None is the file's.
    collisions: Literal["needed", "all"] = "needed"  # In training. The episodes in MuJoCo at the end have all.

    packaged: ClassVar[str]
    _usual_period: ClassVar[Any]

    @property
    def path(self) -> Path:
        return Path(self.model) if self.model else PACKAGE / "assets" / self.packaged

    @functools.cached_property
    def control_period(self) -> float:
        own = self.light_scene.opt.timestep
        return own * (self.frame_skip or max(1, round(self._usual_period / own)))

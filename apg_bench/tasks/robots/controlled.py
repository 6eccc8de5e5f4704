"""Tasks whose actor sees only what a robot senses, so that the policy can be exported as a controller."""

import functools
import math
import re
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import mujoco
import torch
from torch import Tensor

from apg_bench.config.fields import Count, File, Positive
from apg_bench.errors import UserError
from apg_bench.paths import PACKAGE
from apg_bench.robots import files
from apg_bench.robots.differences import differences
from apg_bench.robots.meshes import drop_looks
from apg_bench.robots.robot import Variation
from apg_bench.robots.spec_editing import drop_visual_meshes
from apg_bench.tasks.robots.model_task import _RobotTerms
from apg_bench.tasks.terms import Fields, metric

_OURS = "apg_bench", "abc"


@dataclass(frozen=True, kw_only=True)
class Controlled(_RobotTerms):
    """The actor's observations may read only the fields that `sense` gives, and those in `remembered`.

    A controller runs those same observations and `actuate`, so it cannot drift from what was trained.
    """

    remembered: ClassVar[tuple[str, ...]]  # Fields that the controller keeps. They begin as `first_memory` says.
    player: ClassVar[str]  # The script in apg_bench/_players that plays it.

    @abstractmethod
    def sense(self, state: Fields) -> dict[str, Tensor]:
        """The controller's inputs, each [n, size]."""

    @abstractmethod
    def actuate(self, state: Fields, action: Tensor) -> tuple[Fields, dict[str, Tensor]]:
        """The state with what the controller now remembers, and its outputs."""

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """The controller's metadata."""

    def first_memory(self, sensed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The remembered fields that do not begin as zeros."""
        return {}

    def scene(self) -> Any:
        """The `MjModel` that the controller is played on: the user's file, with whatever the task had to add."""
        return self.robot.file_model

    def scene_spec(self) -> Any:
        """The `MjSpec` of `scene`."""
        return files.load_spec(self.path, self.adds_servos, None, self.revision)[0]

    @property
    def has_controller(self) -> bool:
        """Not if a subclass has a `step` or `observe` of its own, which a controller would not run."""
        return type(self).step is Controlled.step and type(self).observe is Controlled.observe

    def advance(self, state: Fields, ctrl: Tensor, variation: Variation | None = None) -> Fields:
        return self._sensed(super().advance(state, ctrl, variation))

    def _named(self, stored: Mapping[str, Tensor]) -> Fields:
        return self._sensed(super()._named(stored))

    def _sensed(self, state: Fields) -> Fields:
        sensed = self.sense(state).items()
        return state.with_extras(**{name: value for name, value in sensed if name not in state.stored_fields})


class Timing(NamedTuple):
    period: float  # Seconds between two actions: a whole number of the file's time steps.
    steps: int  # The task's time steps in a period.


@dataclass(frozen=True, kw_only=True)
class Fitted(Controlled):
    """A task that works its robot out from the file, and trains on a cheaper model than the file's own."""

    model: File | None  # None is the packaged one.
    # The file's time steps in a control period. None is the task's usual period.
    frame_skip: Count | None = None  # type: ignore[assignment]
    time_step: Positive | None  # The longest that training takes. None is the file's.
    collisions: Literal["needed", "all"] = "needed"  # In training. The episodes in MuJoCo at the end have all.

    packaged: ClassVar[str]
    has_cheaper_model = True

    @property
    def path(self) -> Path:
        return Path(self.model) if self.model else PACKAGE / "assets" / self.packaged

    @property
    @abstractmethod
    def _usual_period(self) -> float: ...

    def _complete(self, spec: Any) -> list[str]:
        """Add what the file lacks, such as a floor, and say what."""
        return []

    @abstractmethod
    def _for_training(self, spec: Any) -> None:
        """Change the completed file into the model that the task steps."""

    def scene(self) -> Any:
        return self._completed.mj

    def scene_spec(self) -> Any:
        return files.load_spec(self.path, False, self._complete, self.revision)[0]

    @functools.cached_property
    def _completed(self) -> files.Loaded:
        return files.load_model(self.path, False, self._complete, self.revision)

    @functools.cached_property
    def _timing(self) -> Timing:
        own = self.scene().opt.timestep
        steps = self.frame_skip or max(1, round(self._usual_period / own))
        return Timing(steps * own, min(steps, math.ceil(steps * own / (self._longest_step or own) - 1e-9)))

    @property
    def _longest_step(self) -> float | None:
        return self.time_step

    @property
    def _time_steps(self) -> int:
        return self._timing.steps

    def _load(self) -> tuple[Any, list[str]]:
        def fit(spec: Any) -> list[str]:
            drop_looks(spec)
            drop_visual_meshes(spec)
            changes = self._complete(spec)
            # Sensors cost time in every step, and only a user's code can read one.
            for sensor in [] if self.revision > 2 and self._has_own_code else list(spec.sensors):
                spec.delete(sensor)
            self._for_training(spec)
            spec.option.timestep = self._timing.period / self._timing.steps
            if self.time_step:  # The twin's solver always converges, and it has no noslip pass.
                usual = mujoco.MjOption()
                spec.option.iterations, spec.option.ls_iterations = usual.iterations, usual.ls_iterations
                spec.option.noslip_iterations = 0
            return changes

        return files.load_model(self.path, False, fit, self.revision)

    @property
    def _drawn_model(self) -> Any:
        """A picture shows the geoms that collide, and training keeps only some of those."""
        return self.scene()

    def as_in_file(self, **changes: Any) -> "Fitted":
        task = replace(self, time_step=None, collisions="all", **changes)
        vars(task)["_completed"] = self._completed  # With its meshes, it can be large.
        return task

    def differences_from_file(self) -> list[str]:
        """The episodes in MuJoCo run on an edited model too, so they alone would never show a wrong edit."""
        mj = files.load_model(self.path, False, revision=self.revision).mj
        # A servo that is added may bring its rotor's inertia. The links' own still shows in their load.
        if not (found := differences(self.robot.file_model, mj, ["servo gain", *["inertia"] * (not mj.nu)])):
            return []
        return [f"The robot that was trained and scored is not that of {self.path.name}: {'; '.join(found)}."]

    @property
    def _has_own_code(self) -> bool:
        """Whether the user has added a term, or subclassed it with a method."""
        subclasses = [kind for kind in type(self).__mro__[:-1] if kind.__module__.partition(".")[0] not in _OURS]
        members = [member for kind in subclasses for name, member in vars(kind).items() if not name.startswith("__")]
        has_terms = bool(self.terms) or any(each.function for each in self.observations.values())
        return has_terms or any(callable(member) or hasattr(member, "__get__") for member in members)

    def _refuse(self, problem: str) -> UserError:
        """A mesh that could not be read, or is in the wrong unit, is often the true cause."""
        changes = files.load_model(self.path, False, revision=self.revision).changes
        lost = "".join(f". It {change}" for change in changes if re.search("cannot be read|millimetres", change))
        return UserError(f"env.model={self.path} {problem}{lost}")


@dataclass(frozen=True, kw_only=True)
class Holding(Fitted):
    """An episode succeeds if something is within `tolerance` of its target for the whole of its last second."""

    tolerance: Positive

    def succeeded(self, state: Fields) -> Tensor:
        return (state.steps[:, 0] > self.horizon - 0.5) & (state.held[:, 0] > min(1 / self.dt, self.horizon) - 0.5)

    @metric
    def distance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.distance

    def _not_held(self, zero: Tensor) -> dict[str, Tensor]:
        return {"steps": zero, "held": zero}

    def _counted(self, state: Fields, distance: Tensor) -> Fields:
        held = (state.held + 1) * (distance < self.tolerance)[:, None]
        return state.replace(steps=state.steps + 1, held=held).with_extras(distance=distance)


def chance(normal: Tensor, probability: float) -> Tensor:
    """True with that probability."""
    return as_uniform(normal) > 1 - 2 * probability


def as_uniform(normal: Tensor) -> Tensor:
    """Standard normals -> uniform in [-1, 1]."""
    return torch.erf(normal / math.sqrt(2))


def closeness(square: Tensor, width: float) -> Tensor:
    """1 where an error's square is 0, and a half at `width`. Unlike a bell, it has a slope however far off that is."""
    return 1 / (1 + square / width**2)

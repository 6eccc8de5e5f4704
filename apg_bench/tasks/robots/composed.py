"""A task's parts, and the models that they make of its file."""

import contextlib
import copy
import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.physics.model import FREE
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.robot import keyframe_of
from apg_bench.tasks.parts import Delay, Legs, MotorLag, Part, checks
from apg_bench.tasks.parts.free_robot import FreeRobot
from apg_bench.tasks.robots.base import RobotTask
from apg_bench.tasks.robots.models import Models

Kind = TypeVar("Kind", bound=Part)


@dataclass(frozen=True, kw_only=True)
class Composed(RobotTask):
    # The parts

    def parts(self) -> Sequence[Part]:
        """New ones at each call. They make the model, so this cannot read it."""
        return []

    @functools.cached_property
    def bound_parts(self) -> list[Part]:
        if vars(self).get("_is_choosing_parts"):
            raise UserError(
                f"{type(self).__name__}: parts() reads the model, which the parts make. Give a number, or a function "
                "where docs/parts.md allows one, as in Pushes(speed=lambda: ...)"
            )
        vars(self)["_is_choosing_parts"] = True
        try:
            return self._bound(self.parts())
        finally:
            del vars(self)["_is_choosing_parts"]

    def has_part(self, kind: type[Part]) -> bool:
        return any(isinstance(part, kind) for part in self.bound_parts)

    def part(self, kind: type[Kind]) -> Kind:
        for part in self.bound_parts:
            if isinstance(part, kind):
                return part
        raise UserError(
            f"{type(self).__name__}: a term or a part's argument needs {kind.__name__}; add that to parts()"
        )

    def _bound(self, parts: Sequence[Part]) -> list[Part]:
        """A `FreeRobot`, such as `Legs`, comes first. A motor's lag follows the delay."""
        checks.check_parts(type(self).__name__, parts)
        for part in parts:
            part.task = self
        is_delayed = any(isinstance(part, Delay) for part in parts)
        return sorted(parts, key=lambda part: (is_delayed and isinstance(part, MotorLag)) - isinstance(part, FreeRobot))

    def _from_parts(self, hook: str, *arguments: Any) -> list[Any]:
        return [getattr(part, hook)(*arguments) for part in self.bound_parts]

    # The model

    def scene(self) -> Any:
        """The `MjModel` that a controller is played on: the user's file, with whatever the parts had to add."""
        return self.models.scene if self.has_cheaper_model else self.robot.file_model

    @property
    def light_scene(self) -> Any:
        """The same without the meshes that are only seen, which are slow to load."""
        return self.models.light_scene if self.has_cheaper_model else self.robot.file_model

    @functools.cached_property
    def models(self) -> Models:
        return Models(self)

    @functools.cached_property
    def has_cheaper_model(self) -> bool:  # type: ignore[override]
        """Whether any part edits the model."""
        return any(part.overrides("complete") or part.overrides("for_training") for part in self.bound_parts)

    @functools.cached_property
    def control_period(self) -> float:
        """In seconds. Unlike `dt`, it is known before the training model is."""
        return self.frame_skip * self.light_scene.opt.timestep

    @functools.cached_property
    def home_qpos(self) -> np.ndarray:
        """[nq]: the standing pose of `Legs`, or else the keyframe."""
        if self.has_part(Legs):
            return self.part(Legs).morphology.qpos
        return keyframe_of(self.light_scene, getattr(self, "keyframe", None))[0]

    @functools.cached_property
    def has_free_trunk(self) -> bool:
        """Not if the first free joint is that of a loose thing, beside a robot that is fixed."""
        mj = self.light_scene
        driven = mj.body_rootid[mj.jnt_bodyid[[joint for joint in Actuators(mj).joints if joint >= 0]]]
        return bool(mj.jnt_type[0] == FREE and (not len(driven) or mj.body_rootid[mj.jnt_bodyid[0]] in driven))

    def home_pose(self, n: int) -> Tensor:
        """[n, nq]"""
        return torch.tensor(self.home_qpos, dtype=torch.get_default_dtype()).repeat(n, 1)

    def as_in_file(self, replacing: Sequence[Part] = (), **changes: Any) -> Self:
        """Without the shortcuts. Each part in `replacing` takes the place of the one of its class, or is added."""
        if not self.has_cheaper_model:
            return self
        task = replace(self, **changes)
        # What the parts worked out from the scene still holds, and its meshes are slow to load.
        pairs = zip(self.bound_parts, task.bound_parts, strict=True)
        kept = [copy.copy(old) if old.overrides("complete") else new for old, new in pairs if not old.is_shortcut]
        by_class = {type(part): part for part in (*kept, *replacing)}
        vars(task).update(bound_parts=task._bound([*by_class.values()]), models=self.models, has_cheaper_model=True)
        return task

    def refusal(self, problem: str) -> UserError:
        """The error for a file that has this problem. A mesh that is missing or in the wrong unit may be the cause."""
        lost = [change for change in self.models.as_read.changes if re.search("cannot be read|millimetres", change)]
        return UserError(self._in_own_keys(f"env.model={self.path} {'. It '.join([problem, *lost])}"))

    @contextlib.contextmanager
    def refusing(self) -> Iterator[None]:
        """Turns a `UserError` that is raised inside into a refusal of the model file."""
        try:
            yield
        except UserError as error:
            is_whole = str(error).startswith("env.model=")
            raise error if is_whole else self.refusal(str(error).removeprefix("the model ")) from None

    def _load(self) -> tuple[Any, list[str]]:
        return self.models.for_training(self) if self.has_cheaper_model else super()._load()

    @property
    def _time_steps(self) -> int:
        return round(self.control_period / self.robot.timestep) if self.has_cheaper_model else self.frame_skip

    @functools.cached_property
    def _scene(self) -> Any:
        from apg_bench.robots import drawing  # It imports SciPy.

        # A picture shows the geoms that collide, and training may keep only some of those.
        scene = drawing.Scene(self.scene() if self.has_cheaper_model else self.robot.mj)
        if self.has_part(Legs):
            scene.ground_height = lambda xy: self.part(Legs).ground.height(torch.from_numpy(xy)).numpy()
        return scene

    def _model_to_show(self) -> Any:
        if not self.has_part(Legs) or self.part(Legs).ground.is_flat:
            return super()._model_to_show()
        self.part(Legs).for_training(spec := self.models.scene_spec())
        return spec.compile()

    def _in_own_keys(self, text: str) -> str:
        """The parts' sentences name the keys of `env=walk`. A task without such a key has a part's argument."""
        arguments = {name: f"{name}= of {type(part).__name__}" for part in self.bound_parts for name in vars(part)}
        arguments["max_delay"] = "the part Delay"
        return re.sub(
            r"env\.(\w+)", lambda key: key[0] if hasattr(self, key[1]) else arguments.get(key[1], key[0]), text
        )

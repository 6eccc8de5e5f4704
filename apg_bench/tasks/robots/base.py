"""What the tasks on a model file share. A state begins with qpos and qvel."""

import dataclasses
import functools
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from apg_bench.config.fields import Count, Natural
from apg_bench.errors import UserError
from apg_bench.physics.equalities import ties_to_mocap
from apg_bench.robots import files
from apg_bench.robots.actuators import ActionMap, Actuators
from apg_bench.robots.differences import differences
from apg_bench.robots.robot import INTEGRATORS, Motion, Robot
from apg_bench.tasks.base import Task
from apg_bench.tasks.canvas import Canvas

VIDEO_RATE = 25
_MAX_FRAME_SKIP = 10_000
_MICROSECONDS, _GROWTH = 0.007, 2.3  # An evaluation of the forces takes the first, times the dofs to that power.


@dataclass(frozen=True, kw_only=True)
class RobotTask(Task):
    frame_skip: Count  # The file's time steps in one step of the task.
    integrator: Literal["euler", "rk4", "implicitfast"] | None = None  # None is the file's.
    passes: Count | None = None  # Of the solver. None is until it converges.
    round_contacts: Natural | None = None
    simulator: Literal["twin", "mujoco"] = "twin"
    revision: Literal[1, 2, 3] = 3  # Of how the file is read. Release ad002e7 stored 1, and eedc99c stored 2.

    adds_servos, staggers_episodes = False, True
    _not_from_file: ClassVar[tuple[str, ...]] = ()  # Quantities that the task chooses, and so cannot misread.

    @property
    @abstractmethod
    def path(self) -> Path: ...

    @functools.cached_property
    def robot(self) -> Robot:
        integrator, options = self.integrator if self.simulator == "twin" else None, (self.passes, self.round_contacts)
        robot = Robot.of_model(*self._load(), self.path.name, integrator, *options)
        robot.is_in_mujoco |= self.simulator == "mujoco"
        if not robot.nu:
            raise UserError(f"{self.path} has no actuators")
        return robot

    def _load(self) -> tuple[Any, list[str]]:
        """The `MjModel`, and how it differs from the file."""
        return files.load_model(self.path, self.adds_servos, revision=self.revision)

    @property
    def _time_steps(self) -> int:
        return self.frame_skip

    @property
    def dt(self) -> float:
        return self.robot.timestep * self._time_steps

    @property
    def action_dim(self) -> int:  # type: ignore[override]
        return self.robot.nu

    @property
    def steps_a_frame(self) -> int:
        return max(1, round(1 / (VIDEO_RATE * self.dt)))

    @property
    def frames_per_second(self) -> int:  # type: ignore[override]
        return round(1 / (self.dt * self.steps_a_frame))

    def verify(self) -> None:
        if self._time_steps > _MAX_FRAME_SKIP:
            raise UserError(f"env.frame_skip={self.frame_skip}: a step may have at most {_MAX_FRAME_SKIP:,} time steps")
        self.reset(1, torch.Generator())

    def has_gradients(self) -> bool:
        return not self.robot.is_in_mujoco

    def step_microseconds(self) -> float:
        """Roughly, on one AVX2 core. The twin's gradient is included, and MuJoCo has none."""
        mj, repeats = self.robot.mj, getattr(self, "action_repeat", 1)
        evaluations = repeats * self._time_steps * (4 if mj.opt.integrator == INTEGRATORS["rk4"] else 1)
        return evaluations * _MICROSECONDS * mj.nv**_GROWTH if self.has_gradients() else 60 + evaluations * 2.0 * mj.nv

    def approximations(self) -> list[str]:
        own = self.robot.approximations if self.simulator == "twin" or self.robot.missing else self.robot.changes
        return [*own, *self.misreadings, *ties_to_mocap(self.robot.mj)]

    @functools.cached_property
    def misreadings(self) -> list[str]:
        """For a run that an earlier release stored: how today's reading of its file would differ."""
        if self.revision == files.REVISION:
            return []
        today = dataclasses.replace(self, revision=files.REVISION)
        try:
            found = self._other_findings(today) + differences(self.robot.mj, today.robot.mj, self._not_from_file)
        except UserError as error:
            found = [f"today it is refused: {error}"]
        kept = f"This run keeps {self.path.name} as an earlier release read it (env.revision={self.revision})"
        return [f"{kept}, which is not as a new run would: {'; '.join(found)}."] if found else []

    def action_meaning(self) -> dict[str, list[float]]:
        """What gives the actions their meaning. Each key begins a sentence that one of its numbers ends."""
        by_length, by_speed = -self.robot.mj.actuator_biasprm[:, 1:3].T
        return {"a servo's stiffness is": by_length.tolist(), "a servo's damping is": by_speed.tolist()}

    def _other_findings(self, today: Any) -> list[str]:
        """How what it worked out differs from what `today`'s task does."""
        now = today.findings()
        return [text[0].lower() + text[1:-1] for text in self.findings() if text not in now][:1]

    def simulate(self, qpos: Tensor, qvel: Tensor, ctrl: Tensor, *scales: Tensor | None) -> Motion:
        return self.robot.simulate(qpos, qvel, ctrl, self._time_steps, *scales)

    def controls(self, action: Tensor, qpos: Tensor, reach: float) -> Tensor:
        """A position servo aims up to `reach` away from `qpos`. For any other actuator, [-1, 1] spans its range."""
        return self._action_map.controls(action, qpos, reach)

    @functools.cached_property
    def _action_map(self) -> ActionMap:
        actuators = Actuators(self.robot.mj)
        return actuators.in_control_units() if self.revision == 1 else actuators.in_joint_terms()

    def _actuator_warnings(self, reach: float) -> list[str]:
        return Actuators(self.robot.mj).warnings(reach) if self.revision > 1 else []

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        self._draw_pose(state[: self.robot.nq], canvas, marker)

    def _draw_pose(self, qpos: Any, canvas: Canvas, marker: Any = None, ghost: Any = None) -> None:
        if self._camera:
            canvas.fill(self._camera.picture(qpos, self._scene.focus(qpos, ghost), canvas.pixels, marker, ghost))
            return
        for outline, colour in self._scene.shapes(qpos, marker, ghost):
            canvas.polygon(outline, colour)

    @functools.cached_property
    def _camera(self) -> Any:
        """None without OpenGL."""
        from apg_bench.robots import opengl

        return opengl.backend() and opengl.Camera(self._model_to_show(), self._scene.size)

    def _model_to_show(self) -> Any:
        return self._scene.mj

    @functools.cached_property
    def _scene(self) -> Any:
        from apg_bench.robots.drawing import Scene  # It imports SciPy.

        return Scene(self.robot.mj)

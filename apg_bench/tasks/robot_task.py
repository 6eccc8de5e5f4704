"""What the tasks on a model file share. A state begins with qpos and qvel."""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import Count, Natural
from apg_bench.errors import UserError
from apg_bench.robots.reference import simulate_in_mujoco
from apg_bench.robots.robot import Motion, Robot
from apg_bench.tasks.base import Task
from apg_bench.tasks.canvas import Canvas

VIDEO_RATE = 25


@dataclass(frozen=True, kw_only=True)
class RobotTask(Task):
    frame_skip: Count  # The file's time steps in one step of the task.
    integrator: Literal["euler", "rk4", "implicitfast"] | None = None  # None is the file's.
    passes: Count = 3
    round_contacts: Natural = 3
    simulator: Literal["twin", "mujoco"] = "twin"

    adds_servos, staggers_episodes = False, True

    @property
    @abstractmethod
    def path(self) -> Path: ...

    @functools.cached_property
    def robot(self) -> Robot:
        integrator = self.integrator if self.simulator == "twin" else None
        robot = Robot.from_file(
            self.path,
            integrator=integrator,
            add_servos=self.adds_servos,
            passes=self.passes,
            round_contacts=self.round_contacts,
        )
        if not robot.nu:
            raise UserError(f"{self.path} has no actuators")
        return robot

    @property
    def dt(self) -> float:
        return self.robot.timestep * self.frame_skip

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
        self.reset(1, torch.Generator())

    def approximations(self) -> list[str]:
        return self.robot.approximations if self.simulator == "twin" else []

    def simulate(self, qpos: Tensor, qvel: Tensor, ctrl: Tensor, *scales: Tensor | None) -> Motion:
        if self.simulator == "mujoco":
            return simulate_in_mujoco(self.robot.mj, qpos, qvel, ctrl, self.frame_skip)
        return self.robot.simulate(qpos, qvel, ctrl, self.frame_skip, *scales)

    def controls(self, action: Tensor, qpos: Tensor, reach: float) -> Tensor:
        """A position servo aims up to `reach` away from `qpos`. For any other actuator, [-1, 1] spans its range."""
        mj, constant = self.robot.mj, action.new_tensor
        is_servo = (mj.actuator_biastype == 1) & (mj.actuator_biasprm[:, 1] != 0)
        low, high = np.where(mj.actuator_ctrllimited[:, None], mj.actuator_ctrlrange, [-1, 1]).T
        lengths = qpos[:, mj.jnt_qposadr[mj.actuator_trnid[:, 0]].tolist()] * constant(mj.actuator_gear[:, 0])
        spanning = constant((high + low) / 2) + action * constant((high - low) / 2)
        return torch.where(constant(is_servo).bool(), lengths + action * reach, spanning)

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        for outline, colour in self._scene.shapes(state[: self.robot.nq], marker):
            canvas.polygon(outline, colour)

    @functools.cached_property
    def _scene(self) -> Any:
        from apg_bench.robots.drawing import Scene  # It imports SciPy.

        return Scene(self.robot.mj)

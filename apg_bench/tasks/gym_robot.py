"""Gymnasium's v5 MuJoCo tasks, on its own model files. They differ only in the numbers of their YAML files."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import NonNegative, Positive
from apg_bench.tasks._robots.actions import ActionMap, Actuators
from apg_bench.tasks.base import Step, uniform
from apg_bench.tasks.robot_task import RobotTask

MAX_HEALTHY_STATE = 100  # Hopper's limit on every speed.


@dataclass(frozen=True, kw_only=True)
class GymRobot(RobotTask):
    gym_id: str
    file: str  # In Gymnasium's assets.
    forward_weight: NonNegative
    follows_centre_of_mass: bool = False  # Or else the first body.
    ctrl_cost: NonNegative
    healthy_reward: NonNegative = 0
    healthy_height: tuple[float, float | None] | None = None
    healthy_angle: Positive | None = None
    healthy_speeds: bool = False
    contact_cost: NonNegative = 0
    max_contact_force: Positive | None = None
    max_contact_cost: Positive | None = None
    max_observed_speed: Positive | None = None
    reset_noise: NonNegative
    normal_reset_speeds: bool = False
    # For training only: a penalty that grows as the robot sinks or tilts towards a fall, which itself has no gradient.
    shaping: NonNegative = 0
    shaping_depth: Positive = 0.3  # How far above the least healthy height it begins.

    defines_success, scored_by, ignores_extra_obs = False, "gym_reward", True

    @property
    def path(self) -> Path:
        return Path(gymnasium.__file__).parent / "envs" / "mujoco" / "assets" / self.file

    @property
    def state_dim(self) -> int:  # type: ignore[override]
        return self.robot.nq + self.robot.nv

    @property
    def obs_dim(self) -> int:  # type: ignore[override]
        return self.state_dim - self._height_index

    @property
    def _height_index(self) -> int:
        """What comes before the height is where the robot is on the floor, which it does not observe."""
        return 1 if self.robot.nq == self.robot.nv else 2

    def action_map(self) -> list[Any]:
        low, high = self.robot.mj.actuator_ctrlrange.astype(np.float32).T
        return [(high - low) / 2, (high + low) / 2, low, high]

    @functools.cached_property
    def _action_map(self) -> ActionMap:
        return Actuators(self.robot.mj).in_control_units()  # Gymnasium's actions are the controls.

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        qpos, qvel = uniform(-1, 1, (n, self.state_dim), generator).split([self.robot.nq, self.robot.nv], -1)
        qvel = torch.randn(qvel.shape, generator=generator, device=qvel.device) if self.normal_reset_speeds else qvel
        return torch.cat([qpos.new_tensor(self.robot.mj.qpos0) + self.reset_noise * qpos, self.reset_noise * qvel], -1)

    def step(self, state: Tensor, action: Tensor) -> Step:
        before, qvel = state.split([self.robot.nq, self.robot.nv], -1)
        ctrl = self.controls(action, before, 0)
        # Only differences of the position count, and float32 measures them best near zero.
        place = torch.nn.functional.pad(before[:, : self._height_index], (0, self.robot.nq - self._height_index))
        qpos, qvel, wrenches = self.simulate(before - place, qvel, ctrl)
        speed = (self._progress(qpos) - self._progress(before - place)) / self.dt
        healthy = self._is_healthy(qpos, qvel)
        reward = self.forward_weight * speed - self.ctrl_cost * ctrl.square().sum(-1) + self.healthy_reward * healthy
        if self.contact_cost:
            most = self.max_contact_force or math.inf
            reward = reward - (self.contact_cost * wrenches.clamp(-most, most).square().sum((1, 2))).clamp_max(
                self.max_contact_cost or math.inf
            )
        shaped = reward - self.shaping * self._peril(qpos)
        return Step(
            torch.cat([qpos + place, qvel], -1),
            shaped,
            failure=~healthy,
            metrics={"gym_reward": reward, "speed": speed},
        )

    def observe(self, state: Tensor) -> Tensor:
        most = self.max_observed_speed or math.inf
        return torch.cat(
            [state[:, self._height_index : self.robot.nq], state[:, self.robot.nq :].clamp(-most, most)], -1
        )

    def _progress(self, qpos: Tensor) -> Tensor:
        return (self.robot.centre_of_mass(qpos) if self.follows_centre_of_mass else qpos)[:, 0]

    def _is_healthy(self, qpos: Tensor, qvel: Tensor) -> Tensor:
        low, high = self.healthy_height or (-math.inf, None)
        height = qpos[:, self._height_index]
        healthy = (height > low) & (height < (high or math.inf))
        if self.healthy_angle:
            healthy = healthy & (qpos[:, 2].abs() < self.healthy_angle)
        return healthy & (qvel.abs().amax(-1) < MAX_HEALTHY_STATE) if self.healthy_speeds else healthy

    def _peril(self, qpos: Tensor) -> Tensor:
        """The squared tilt and the squared sinking, each 1 where the robot falls; without a limit, at a radian."""
        if self._height_index == 1:
            peril = (qpos[:, 2] / (self.healthy_angle or 1)).square()
        else:
            peril = 4 * qpos[:, 4:6].square().sum(-1)
        if self.healthy_height:
            low, high = self.healthy_height
            height = qpos[:, self._height_index]
            room = torch.minimum(height - low, (high or math.inf) - height)
            peril = peril + (1 - room / self.shaping_depth).relu().square()
        return peril

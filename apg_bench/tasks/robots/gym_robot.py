"""Gymnasium's v5 MuJoCo tasks that run forwards, on its own model files. They differ only in their YAML files."""

import functools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import NonNegative, OpenRange, Positive
from apg_bench.robots.actuators import ActionMap, Actuators
from apg_bench.tasks.base import Step, uniform
from apg_bench.tasks.robots.parts_task import PartsTask
from apg_bench.tasks.terms import Fields, metric, observation, reward

MAX_HEALTHY_STATE = 100  # Hopper's limit on every speed.


@dataclass(frozen=True, kw_only=True)
class GymTwin(PartsTask):
    gym_id: str
    file: str  # In Gymnasium's assets.
    reset_noise: NonNegative
    normal_reset_speeds: bool = False

    ignores_extra_obs = True

    @property
    def path(self) -> Path:
        return Path(gymnasium.__file__).parent / "envs" / "mujoco" / "assets" / self.file

    def action_map(self) -> list[Any]:
        low, high = self.robot.mj.actuator_ctrlrange.astype(np.float32).T
        return [(high - low) / 2, (high + low) / 2, low, high]

    @functools.cached_property
    def _action_map(self) -> ActionMap:
        return Actuators(self.robot.mj).in_control_units()  # Gymnasium's actions are the controls.

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        robot = self.robot
        qpos, qvel = uniform(-1, 1, (n, robot.nq + robot.nv), generator).split([robot.nq, robot.nv], -1)
        qvel = torch.randn(qvel.shape, generator=generator, device=qvel.device) if self.normal_reset_speeds else qvel
        return {"qpos": qpos.new_tensor(robot.mj.qpos0) + self.reset_noise * qpos, "qvel": self.reset_noise * qvel}

    def transition(self, state: Fields, action: Tensor) -> Fields:
        return self.advance(state, self.controls(action, state.qpos, 0))


@dataclass(frozen=True, kw_only=True)
class GymRobot(GymTwin):
    forward_weight: NonNegative
    follows_centre_of_mass: bool = False  # Or else the first body.
    ctrl_cost: NonNegative
    healthy_reward: NonNegative = 0
    healthy_height: OpenRange | None = None
    healthy_angle: Positive | None = None
    healthy_speeds: bool = False
    contact_cost: NonNegative = 0
    max_contact_force: Positive | None = None
    max_contact_cost: Positive | None = None
    max_observed_speed: Positive | None = None
    # For training only: a penalty that grows as the robot sinks or tilts towards a fall, which itself has no gradient.
    shaping: NonNegative = 0
    shaping_depth: Positive = 0.3  # How far above the least healthy height it begins.

    scored_by = "gym_reward"

    def transition(self, state: Fields, action: Tensor) -> Fields:
        # Only differences of the position count, and float32 measures them best near zero.
        place = torch.nn.functional.pad(state.qpos[:, : self._floor_dims], (0, self.robot.nq - self._floor_dims))
        after = super().transition(state.replace(qpos=state.qpos - place), action)
        speed = (self._progress(after.qpos) - self._progress(state.qpos - place)) / self.dt
        return after.replace(qpos=after.qpos + place).with_extras(
            speed=speed, robot=after.robot.moved_to(after.qpos + place)
        )

    def step(self, state: Tensor, action: Tensor, noise: Tensor | None = None) -> Step:
        step = super().step(state, action, noise)
        metrics = dict(step.metrics or {})
        return replace(step, metrics={"gym_reward": step.reward - metrics["rewards/shaping"], **metrics})

    def failed(self, state: Fields) -> Tensor:
        low, high = self.healthy_height or (-math.inf, None)
        height = state.qpos[:, self._floor_dims]
        healthy = (height > low) & (height < (high or math.inf))
        if self.healthy_angle:
            healthy = healthy & (state.qpos[:, 2].abs() < self.healthy_angle)
        return ~(healthy & (state.qvel.abs().amax(-1) < MAX_HEALTHY_STATE) if self.healthy_speeds else healthy)

    @observation
    def position(self, state: Fields) -> Tensor:
        return state.qpos[:, self._floor_dims :]

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel.clamp(-(most := self.max_observed_speed or math.inf), most)

    @reward(weight="forward_weight")
    def forward(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.speed

    @reward(weight="ctrl_cost")
    def control(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.ctrl.square().sum(-1)

    @reward(weight="healthy_reward")
    def healthy(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return ~self.failed(after)

    @reward(weight="contact_cost")
    def contact(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        most, cap = self.max_contact_force or math.inf, self.max_contact_cost or math.inf
        squares = after.robot.contact_wrenches.detach().clamp(-most, most).square().sum((1, 2))
        return -squares.clamp_max(cap / self.reward_terms["contact"].options)

    @reward(name="shaping", weight="shaping")
    def near_a_fall(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The squared tilt and the squared sinking, each 1 where the robot falls; without a limit, at a radian."""
        qpos = after.qpos
        cost = (
            (qpos[:, 2] / (self.healthy_angle or 1)).square()
            if self.robot.nq == self.robot.nv
            else 4 * qpos[:, 4:6].square().sum(-1)
        )
        if self.healthy_height:
            (low, high), height = self.healthy_height, qpos[:, self._floor_dims]
            clearance = torch.minimum(height - low, (high or math.inf) - height)
            cost = cost + (1 - clearance / self.shaping_depth).relu().square()
        return -cost

    @metric
    def speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.speed

    @functools.cached_property
    def _floor_dims(self) -> int:
        """The first coordinates say where the robot is on the floor, which it does not observe. The height follows."""
        mj = self.robot.mj
        return 1 if mj.nq == mj.nv and mj.jnt_axis[1, 2] else 2

    def _progress(self, qpos: Tensor) -> Tensor:
        return (self.robot.centre_of_mass(qpos) if self.follows_centre_of_mass else qpos)[:, 0]

"""A seven-joint arm, whose tool is to reach a target pose.

State: joint angles (7), tool pose (7), target pose (7), last action (7). Quaternions are xyzw.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.config.fields import File, NonNegative, Positive
from apg_bench.tasks.analytic import poses
from apg_bench.tasks.analytic.arm_view import draw_arm
from apg_bench.tasks.analytic.urdf import Arm, load_arm
from apg_bench.tasks.base import Task, bell, length, uniform
from apg_bench.tasks.canvas import Canvas

HOME = (0, -0.7854, 0, -2.3562, 0, 1.5708, 0.7854)
DOWNWARD = (1, 0, 0, 0)
TARGET_RANGES = (0.05, 0.70), (-0.45, 0.45), (0.20, 0.95)


@dataclass(frozen=True, kw_only=True)
class FrankaReach(Task):
    urdf: File | None
    tool_link: str
    joint_step: Positive
    distance_cost: NonNegative
    bonus: NonNegative
    bonus_width: Positive
    orientation_cost: NonNegative
    action_rate_cost: NonNegative
    tolerance: Positive
    orientation_tolerance: Positive

    state_dim, obs_dim, action_dim = 28, 28, 7
    frames_per_second, supports_float64 = 10, False

    @functools.cached_property
    def arm(self) -> Arm:
        return load_arm(self.urdf, self.tool_link)

    def verify(self) -> None:
        load_arm(self.urdf, self.tool_link)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        factors = uniform(0.5, 1.5, (n, 7), generator)
        angles = self._allowed(factors * factors.new_tensor(HOME))
        target = [uniform(low, high, (n, 1), generator) for low, high in TARGET_RANGES]
        heading = uniform(0, math.tau, (n, 1), generator)
        axis = torch.cat([heading.cos(), heading.sin(), torch.zeros_like(heading)], -1)
        tilt = poses.about(axis, uniform(0.5, 1, (n, 1), generator).acos())
        orientation = poses.multiply(tilt, tilt.new_tensor([DOWNWARD]))
        tool = poses.link_poses(self.arm, angles)[:, -1]
        return torch.cat([angles, tool, *target, orientation, torch.zeros_like(angles)], -1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        angles, _, target, last_action = state.split(7, -1)
        angles = self._allowed(angles + action * self.joint_step)
        tool = self._tool_pose(angles)

        distance = length(tool[:, :3] - target[:, :3])
        turn, wanted = tool[:, 3:], target[:, 3:]
        misalignment = torch.minimum((turn - wanted).square().sum(-1), (turn + wanted).square().sum(-1))
        reward = (
            -self.distance_cost * distance
            + self.bonus * bell(distance, self.bonus_width)
            - self.orientation_cost * misalignment
            - self.action_rate_cost * (action - last_action).square().sum(-1)
        )
        success = (distance < self.tolerance) & (misalignment < self.orientation_tolerance)
        return torch.cat([angles, tool, target, action], -1), reward, success

    def draw(self, state: list[float], canvas: Canvas) -> None:
        draw_arm(canvas, poses.link_poses(self.arm, torch.tensor([state[:7]]))[0], torch.tensor(state[14:21]))

    def _allowed(self, angles: Tensor) -> Tensor:
        """Within the joints' limits, and with each mimic joint where its leader puts it."""
        angles = angles.clamp(*angles.new_tensor(self.arm.limits).T)
        if not any(joint.mimic for joint in self.arm.moving):
            return angles
        return torch.stack([angles[:, leader] * factor + offset for leader, factor, offset in self.arm.coupling], -1)

    def _tool_pose(self, angles: Tensor) -> Tensor:
        if not self.is_oracle:
            return poses.link_poses(self.arm, angles)[:, -1]
        from apg_bench.tasks.analytic.newton_arm import newton_arms  # Takes seconds to import.

        return newton_arms(self.arm, len(angles), angles.device).tool_pose(angles)

"""A seven-joint arm, whose tool is to reach a target pose.

State: joint angles (7), tool pose (7), target pose (7), last action (7). Quaternions are xyzw.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.bridge import start_warp
from apg_bench.config.tasks import FrankaReachSettings
from apg_bench.robots import poses
from apg_bench.robots.urdf import Arm, load_arm
from apg_bench.tasks import warp_math
from apg_bench.tasks.arm_view import draw_arm
from apg_bench.tasks.base import Task, WarpStep, bell, length, uniform
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.warp_task import vector

HOME = (0, -0.7854, 0, -2.3562, 0, 1.5708, 0.7854)
DOWNWARD = (1, 0, 0, 0)
TARGET_RANGES = (0.05, 0.70), (-0.45, 0.45), (0.20, 0.95)


@dataclass(frozen=True, kw_only=True)
class FrankaReach(FrankaReachSettings, Task):
    state_dim, obs_dim, action_dim = 28, 28, 7
    frames_per_second = 10

    @functools.cached_property
    def arm(self) -> Arm:
        return load_arm(self.urdf, self.tool_link)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        factors = uniform(0.5, 1.5, (n, 7), generator)
        angles = (factors * factors.new_tensor(HOME)).clamp(*_limits(self.arm, factors.device))
        target = [uniform(low, high, (n, 1), generator) for low, high in TARGET_RANGES]
        heading = uniform(0, math.tau, (n, 1), generator)
        axis = torch.cat([heading.cos(), heading.sin(), torch.zeros_like(heading)], -1)
        tilt = poses.about(axis, uniform(0.5, 1, (n, 1), generator).acos())
        orientation = poses.multiply(tilt, tilt.new_tensor([DOWNWARD]))
        tool = poses.link_poses(self.arm, angles)[:, -1]
        return torch.cat([angles, tool, *target, orientation, torch.zeros_like(angles)], -1)

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        from apg_bench.robots.newton_arm import newton_arms  # Takes seconds; the fused engine needs none of it.

        angles, _, target, last_action = state.split(7, -1)
        angles = (angles + action * self.joint_step).clamp(*_limits(self.arm, state.device))
        tool = newton_arms(self.arm, len(state), state.device).tool_pose(angles)

        distance = length(tool[:, :3] - target[:, :3])
        misalignment = torch.minimum(
            (tool[:, 3:] - target[:, 3:]).square().sum(-1), (tool[:, 3:] + target[:, 3:]).square().sum(-1)
        )
        reward = (
            -self.distance_cost * distance
            + self.bonus * bell(distance, self.bonus_width)
            - self.orientation_cost * misalignment
            - self.action_rate_cost * (action - last_action).square().sum(-1)
        )
        success = (distance < self.tolerance) & (misalignment < self.orientation_tolerance)
        return torch.cat([angles, tool, target, action], -1), reward, success

    def warp_step(self) -> WarpStep:
        # Fold each run of fixed joints into the origin of the next moving joint, or of the tool.
        start_warp()
        origins = [wp.transform_identity()]
        for joint in self.arm.joints:
            origins[-1] = origins[-1] * wp.transform(wp.vec3(joint.position), wp.quat(*joint.rotation))
            if joint.axis:
                origins.append(wp.transform_identity())
        lower, upper = _limits(self.arm, torch.device("cpu"))
        geometry = {
            "origins": Origins([list(origin) for origin in origins]),
            "axes": Axes([joint.axis for joint in self.arm.moving]),
            "lower": Joints(lower.tolist()),
            "upper": Joints(upper.tolist()),
        }
        return WarpStep(_step, self.fill(Constants, **geometry))

    def draw(self, state: list[float], canvas: Canvas) -> None:
        draw_arm(canvas, poses.link_poses(self.arm, torch.tensor([state[:7]]))[0], torch.tensor(state[14:21]))


@functools.cache
def _limits(arm: Arm, device: torch.device) -> tuple[Tensor, Tensor]:
    lower, upper = torch.tensor([[joint.lower, joint.upper] for joint in arm.moving], device=device).T
    return lower, upper


State, Joints = vector(28), vector(7)
Origins: Any = wp.types.matrix((8, 7), float)
Axes: Any = wp.types.matrix((7, 3), float)


@wp.struct
class Constants:
    origins: Origins
    axes: Axes
    lower: Joints
    upper: Joints
    joint_step: float
    distance_cost: float
    bonus: float
    bonus_width: float
    orientation_cost: float
    action_rate_cost: float
    tolerance: float
    orientation_tolerance: float


@wp.func
def _transform(pose: Joints) -> wp.transform:
    return wp.transform(pose[0:3], wp.quat(pose[3], pose[4], pose[5], pose[6]))


@wp.func
def _step(state: State, action: Joints, c: Constants) -> tuple[State, float, bool]:
    angles = wp.min(wp.max(state[0:7] + action * c.joint_step, c.lower), c.upper)
    tool = _transform(c.origins[0])
    for joint in range(7):
        turn = wp.transform(wp.vec3(), wp.quat_from_axis_angle(c.axes[joint], angles[joint]))
        tool = tool * turn * _transform(c.origins[joint + 1])
    position = wp.transform_get_translation(tool)
    rotation = wp.transform_get_rotation(tool)
    orientation = wp.vec4(rotation[0], rotation[1], rotation[2], rotation[3])

    distance = wp.length(position - state[14:17])
    misalignment = wp.min(wp.length_sq(orientation - state[17:21]), wp.length_sq(orientation + state[17:21]))
    reward = (
        -c.distance_cost * distance
        + c.bonus * warp_math.bell(distance, c.bonus_width)
        - c.orientation_cost * misalignment
        - c.action_rate_cost * wp.length_sq(action - state[21:28])
    )
    after = State(state)
    after[0:7] = angles
    after[7:10] = position
    after[10:14] = orientation
    after[21:28] = action
    return after, reward, distance < c.tolerance and misalignment < c.orientation_tolerance

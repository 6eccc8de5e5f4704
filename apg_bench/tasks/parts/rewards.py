"""Costs that most robots need. `env.rewards.NAME` overrides a part's `weight`."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from apg_bench.config.fields import NonNegative, Number
from apg_bench.physics.spatial import rotation_matrix
from apg_bench.robots.actuators import joint_ranges
from apg_bench.robots.joints import velocity_limits
from apg_bench.tasks.parts.actions import JointTargets
from apg_bench.tasks.parts.base import Part
from apg_bench.tasks.parts.legs import Legs, trunk_axes
from apg_bench.tasks.terms import Fields, metric, reward

FREE_TRAVEL = 0.88  # The share of a joint's range that costs nothing.
FREE_SPEED = 0.8  # The share of a joint's velocity limit that costs nothing.


@dataclass
class _Cost(Part):
    weight: Number = 1.0


class ActionRate(_Cost):
    needs = ("LastAction",)

    @reward(weight="weight")
    def action_rate(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(action - before.last_action).square().mean(1)


class Torque(_Cost):
    needs = ("JointTargets",)

    @reward(name="torque", weight="weight")
    def effort(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """In units of the robot's weight times its hips' height; without `Legs`, of each motor's limit."""
        if self.task.has_part(Legs):
            unit = (legs := self.task.part(Legs)).weight * legs.morphology.height
        else:
            limits = np.abs((joints := self.task.part(JointTargets)).servos.limits).max(0)[joints.moved]
            unit = action.new_tensor(np.nan_to_num(limits, posinf=1))
        return -(self.torques(after) / unit).square().mean(1)

    @metric
    def torque(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The mean size, in N m."""
        return self.torques(after).abs().mean(1)

    def torques(self, state: Fields) -> Tensor:
        """[n, moved joint]"""
        return state.robot.actuator_force[:, self.task.part(JointTargets).moved]


class JointLimits(_Cost):
    needs = ("JointTargets",)

    @reward(weight="weight")
    def joint_limits(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A policy would rest on the end stops, which are soft only in MuJoCo."""
        at_home = self._off_centre(action.new_tensor(self.task.home_qpos)[None])
        return -(self._off_centre(after.qpos) - at_home.clamp_min(FREE_TRAVEL)).relu().sum(1)

    @metric
    def at_limits(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """1 while a joint presses on its end stop."""
        return self._off_centre(after.qpos).amax(1) > 1

    def _off_centre(self, qpos: Tensor) -> Tensor:
        """[n, moved joint]: 0 in the middle of a joint's range, and 1 at either end."""
        joints = self.task.part(JointTargets)
        low, high = qpos.new_tensor(joint_ranges(self.mj, 1e3)[joints.servos.joints].T)
        return ((2 * qpos[:, joints.addresses] - low - high).abs() / (high - low))[:, joints.moved]


class Tilt(_Cost):
    @reward(weight="weight")
    def tilt(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        axes = rotation_matrix(after.qpos[:, 3:7]) @ action.new_tensor(trunk_axes(self.task))
        return -axes[:, 2, :2].square().sum(1)


class Slip(_Cost):
    needs = ("Legs",)

    @reward(weight="weight")
    def slip(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The speed of the feet that are near the ground, as a share of the robot's usual speed."""
        legs = self.task.part(Legs)
        is_low = (1 - after.motion.foot_heights / (0.2 * legs.gait.swing_height)).clamp(0, 1)
        return -(is_low * after.motion.slip_speeds).mean(1) / legs.usual_speed


@dataclass
class SpeedLimits(Part):
    """MuJoCo does not enforce a file's velocity limits, so training must. A file without them gets no term."""

    scale: NonNegative = 1.0  # The most that one joint can cost in a step.

    def has_terms(self) -> bool:
        return bool(np.isfinite(velocity_limits(self.mj)).any())

    @reward
    def joint_speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Bounded for each joint, or ending the episode would pay."""
        return -self.scale * (self._shares(after) - FREE_SPEED).relu().tanh().sum(1)

    @metric
    def too_fast(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """1 while a joint is beyond its limit."""
        return self._shares(after).amax(1) > 1

    def _shares(self, state: Fields) -> Tensor:
        is_limited = np.isfinite(limits := velocity_limits(mj := self.mj))
        return state.qvel[:, mj.jnt_dofadr[is_limited].tolist()].abs() / state.qvel.new_tensor(limits[is_limited])

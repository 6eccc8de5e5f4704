"""What a robot senses, and what only the critic sees. `env.observations` changes their noise and history."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from apg_bench.config.fields import NonNegative
from apg_bench.physics.spatial import rotation_matrix, times
from apg_bench.robots.legged.imu import Imu as Mount
from apg_bench.robots.legged.imu import find_imu
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts.actions import JointTargets
from apg_bench.tasks.parts.base import Drive, Part
from apg_bench.tasks.parts.legs import trunk_axes
from apg_bench.tasks.terms import Fields, observation


@dataclass
class Imu(Part):
    """The trunk's angular velocity, and the way down. The controller takes both in the trunk's frame."""

    imu: str | None = None  # The site or body on which the real one is mounted. None finds it.

    def sense(self, state: Fields) -> dict[str, Tensor]:
        trunk_axes(self.task)  # It refuses a fixed base.
        return {"gyro": state.qvel[:, 3:6], "gravity": -rotation_matrix(state.qpos[:, 3:7])[:, 2]}

    @observation(noise=0.1, history=3, mirror="axial")
    def gyro(self, state: Fields) -> Tensor:
        return state.gyro @ state.gyro.new_tensor(trunk_axes(self.task))

    @observation(noise=0.03, mirror="vector")
    def gravity(self, state: Fields) -> Tensor:
        return state.gravity @ state.gravity.new_tensor(trunk_axes(self.task))

    def description(self) -> dict[str, Any]:
        trunk = (mj := self.mj).body(mj.jnt_bodyid[0]).name
        return {
            "trunk": trunk,
            "trunk_axes": trunk_axes(self.task).tolist(),
            "imu": self._mount and self._mount.described(),
        }

    def findings(self) -> list[str]:
        return [self._mount.finding()] if self._mount else []

    @functools.cached_property
    def _mount(self) -> Mount | None:
        with self.task.refusing():
            return find_imu(self.mj, self.task.home_qpos, self.imu)


class Attitude(Imu):
    """An IMU that gives the trunk's whole `attitude`, as a wxyz quaternion, in place of the way down."""

    def sense(self, state: Fields) -> dict[str, Tensor]:
        return {"gyro": super().sense(state)["gyro"], "attitude": state.qpos[:, 3:7]}

    def gravity(self, state: Fields) -> Tensor:
        return -rotation_matrix(state.attitude)[:, 2] @ state.attitude.new_tensor(trunk_axes(self.task))


@dataclass
class Encoders(Part):
    """The angles and speeds of the joints of `JointTargets`. Their zeros are off by up to `zero_error`."""

    zero_error: NonNegative = 0.02

    needs = ("JointTargets",)

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        shape = len(state.qpos), len(self.task.part(JointTargets).home)
        return {"joint_zeros": uniform(-self.zero_error, self.zero_error, shape, generator)}

    def sense(self, state: Fields) -> dict[str, Tensor]:
        joints, errors = self.task.part(JointTargets), state.stored_fields.get("joint_zeros", 0)
        return {"joint_pos": state.qpos[:, joints.addresses] + errors, "joint_vel": state.qvel[:, joints.dofs]}

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        """A servo compares its target with what its encoder reads."""
        drive.ctrl = drive.ctrl - (state.joint_zeros[:, None] if drive.ctrl.ndim > 2 else state.joint_zeros)
        return state

    @observation(noise=0.015, history=3, mirror="joints")
    def joint_pos(self, state: Fields) -> Tensor:
        joints = self.task.part(JointTargets)
        return (state.joint_pos - state.joint_pos.new_tensor(joints.home))[:, joints.moved]

    @observation(noise=0.7, mirror="joints")
    def joint_vel(self, state: Fields) -> Tensor:
        return state.joint_vel[:, self.task.part(JointTargets).moved]


class TrueState(Part):
    """For the critic: the trunk's motion and height, the joints without noise, and the episode's delay and physics."""

    needs = ("JointTargets",)

    @observation(critic_only=True, mirror=("joints", "joints", "vector", "axial", "vector", "same"))
    def true_state(self, state: Fields) -> Tensor:
        joints, qpos, qvel = self.task.part(JointTargets), state.qpos, state.qvel
        seen = [
            (qpos[:, joints.addresses] - qpos.new_tensor(joints.home))[:, joints.moved],
            qvel[:, joints.dofs][:, joints.moved],
        ]
        if self.task.has_free_trunk:
            axes = rotation_matrix(qpos[:, 3:7]) @ (in_trunk := qpos.new_tensor(trunk_axes(self.task)))
            seen += [times(axes.mT, qvel[:, :3]), qvel[:, 3:6] @ in_trunk, axes[:, 2], qpos[:, 2:3]]
        return torch.cat([*seen, *drawn_physics(state)], 1)


def drawn_physics(state: Fields) -> list[Tensor]:
    """Each [n, 1]: the delay, and the factors on all masses and on the friction, as far as the task draws them."""
    fields = state.stored_fields
    return [fields[name].reshape(-1, 1) for name in ("delay", "weight", "varied_friction") if name in fields]

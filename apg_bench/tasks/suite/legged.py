"""The suite's legged robots. A `speed` of zero is the task of standing."""

import functools
from dataclasses import dataclass

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.spatial import unit
from apg_bench.tasks.base import length
from apg_bench.tasks.suite.domain import Domain, near, normal, ramp, small_control, within
from apg_bench.tasks.terms import Fields, observation, reward

TORSO = "body", "torso"
_TOES = "front_left", "front_right", "back_right", "back_left"


@dataclass
class _Legged(Domain):
    speed: float = 0

    def velocity_of_mass(self, state: Fields) -> Tensor:
        return state.robot.sensor("torso_subtreelinvel")


class Cheetah(_Legged):
    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        qpos, qvel = self.settled[torch.randint(len(self.settled), (n,), generator=generator)].chunk(2, 1)
        return {"qpos": qpos, "qvel": qvel}

    @functools.cached_property
    def settled(self) -> Tensor:
        """An episode begins 200 time steps after a random pose. That is slow, so episodes draw from 2,048 of them."""
        qpos = self.random_pose(2048, torch.Generator().manual_seed(0)) * torch.tensor(self.robot.mj.jnt_limited)
        fallen = self.at_rest(qpos, functools.partial(mujoco.mj_step, nstep=200))
        return qpos.new_tensor(np.array([[*data.qpos, *data.qvel] for data in fallen]))

    @observation
    def position(self, state: Fields) -> Tensor:
        return state.qpos[:, 1:]

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return ramp(self.velocity_of_mass(after)[:, 0], 0, 10)


class Hopper(_Legged):
    sensors = "touch_toe", "touch_heel"

    @observation
    def position(self, state: Fields) -> Tensor:
        return state.qpos[:, 1:]

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @observation
    def touch(self, state: Fields) -> Tensor:
        return state.sensed.log1p()

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        torso, foot = (after.robot.position(("inertial", name))[:, 2] for name in ("torso", "foot"))
        manner = ramp(self.velocity_of_mass(after)[:, 0], 0, self.speed) if self.speed else small_control(after.ctrl)
        return within(torso - foot, 0.6, 2) * manner


class Walker(_Legged):
    @observation
    def orientations(self, state: Fields) -> Tensor:
        return torch.cat([state.robot.rotation(("body", body))[:, 0, ::2] for body in range(1, self.robot.mj.nbody)], 1)

    @observation
    def height(self, state: Fields) -> Tensor:
        return state.robot.position(TORSO)[:, 2]

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        tall, upright = near((1.2 - self.height(after)).relu(), 0.6), (1 + after.robot.rotation(TORSO)[:, 2, 2]) / 2
        moving = (5 * ramp(self.velocity_of_mass(after)[:, 0], 0, self.speed) + 1) / 6 if self.speed else 1
        return (3 * tall + upright) / 4 * moving


class Quadruped(_Legged):
    sensors = "imu_accel", *(f"{kind}_toe_{toe}" for kind in ("force", "torque") for toe in _TOES)

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        """In any orientation, at the first whole centimetre at which it is clear of the floor."""
        qpos = torch.tensor(self.robot.mj.qpos0, dtype=torch.float32).repeat(n, 1)
        qpos[:, :3], qpos[:, 3:7] = 0, unit(normal(n, 4, generator))
        depths = [-data.contact.dist.min() for data in self.at_rest(qpos, mujoco.mj_kinematics, mujoco.mj_collision)]
        qpos[:, 2] = (qpos.new_tensor(depths) * 100).ceil() / 100
        return {"qpos": qpos}

    @observation
    def egocentric_state(self, state: Fields) -> Tensor:
        return torch.cat([state.qpos[:, 7:], state.qvel[:, 6:], state.act], 1)

    @observation
    def torso_velocity(self, state: Fields) -> Tensor:
        return state.robot.sensor("velocimeter")

    @observation
    def torso_upright(self, state: Fields) -> Tensor:
        return state.robot.rotation(TORSO)[:, 2, 2]

    @observation
    def imu(self, state: Fields) -> Tensor:
        return torch.cat([state.sensed[:, :3], state.robot.sensor("imu_gyro")], 1)

    @observation
    def force_torque(self, state: Fields) -> Tensor:
        return state.sensed[:, 3:].asinh()

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return ramp(self.torso_upright(after), -1, 1) * ramp(self.torso_velocity(after)[:, 0], -self.speed, self.speed)


class Humanoid(_Legged):
    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        return {"qpos": self.clear_pose(n, generator)}

    @observation
    def joint_angles(self, state: Fields) -> Tensor:
        return state.qpos[:, 7:]

    @observation
    def head_height(self, state: Fields) -> Tensor:
        return state.robot.position(("body", "head"))[:, 2]

    @observation
    def extremities(self, state: Fields) -> Tensor:
        names = "left_hand", "left_foot", "right_hand", "right_foot"
        limbs = [state.robot.position(("body", name)) for name in names]
        return (torch.stack(limbs, 1) - state.robot.position(TORSO)[:, None]) @ state.robot.rotation(TORSO)

    @observation
    def torso_vertical(self, state: Fields) -> Tensor:
        return state.robot.rotation(TORSO)[:, 2]

    @observation
    def com_velocity(self, state: Fields) -> Tensor:
        return self.velocity_of_mass(state)

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        standing = near((1.4 - self.head_height(after)).relu(), 0.35) * ramp(self.torso_vertical(after)[:, 2], -1, 0.9)
        along_floor = self.velocity_of_mass(after)[:, :2]
        manner = (5 * ramp(length(along_floor), 0, self.speed) + 1) / 6 if self.speed else near(along_floor, 2).mean(1)
        return standing * manner * small_control(after.ctrl)

"""What the suite's domains share: its shapes of reward, and its ways to start an episode."""

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.mujoco_log import silenced
from apg_bench.physics.model import FREE, HINGE
from apg_bench.physics.spatial import unit
from apg_bench.robots.robot import Robot
from apg_bench.tasks.base import uniform
from apg_bench.tasks.robots.starts import drawn_until
from apg_bench.tasks.terms import Fields


def within(x: Tensor, low: float, high: float = math.inf) -> Tensor:
    return ((x >= low) & (x <= high)).to(x.dtype)


def near(excess: Tensor, margin: float) -> Tensor:
    """A bell, which is 0.1 at the margin."""
    return torch.exp(math.log(0.1) * (excess / margin) ** 2)


def ramp(x: Tensor, zero: float, one: float) -> Tensor:
    return ((x - zero) / (one - zero)).clamp(0, 1)


def small_control(ctrl: Tensor) -> Tensor:
    return (4 + (1 - ctrl**2).relu().mean(1)) / 5


def normal(n: int, size: int, generator: torch.Generator) -> Tensor:
    return torch.randn(n, size, generator=generator, device=generator.device)


@dataclass
class Domain:
    """Its marked methods are the task's terms. The observations are in dm_control's order."""

    robot: Robot

    sensors: ClassVar[tuple[str, ...]] = ()  # Those of forces, which the state carries as `sensed`.

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        return {"qpos": self.random_pose(n, generator)}

    def first_fields(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        fields = self.start(n, generator)
        if not self.sensors:
            return fields
        sensors = map(self.robot.mj.sensor, self.sensors)
        addresses = np.concatenate([np.arange(sensor.dim[0]) + sensor.adr[0] for sensor in sensors])
        sensed = [data.sensordata[addresses] for data in self.at_rest(fields["qpos"], mujoco.mj_forward)]
        return fields | {"sensed": fields["qpos"].new_tensor(np.array(sensed))}

    def with_sensors(self, after: Fields) -> Fields:
        return after.replace(sensed=torch.cat([*map(after.robot.sensor, self.sensors)], 1)) if self.sensors else after

    def random_pose(self, n: int, generator: torch.Generator) -> Tensor:
        """Each limited joint anywhere in its range, and each other hinge at any angle."""
        mj = self.robot.mj
        low, high = mj.qpos0.copy(), mj.qpos0.copy()
        for joint in np.flatnonzero(mj.jnt_limited | (mj.jnt_type == HINGE)):
            address = mj.jnt_qposadr[joint]
            low[address], high[address] = mj.jnt_range[joint] if mj.jnt_limited[joint] else (-math.pi, math.pi)
        shares = uniform(0, 1, (n, mj.nq), generator)
        qpos = shares.new_tensor(low) + shares * shares.new_tensor(high - low)
        if mj.jnt_type[0] == FREE:  # The suite draws each part of the quaternion from [0, 1].
            qpos[:, 3:7] = unit(shares[:, 3:7])
        return qpos

    def clear_pose(self, n: int, generator: torch.Generator) -> Tensor:
        """A random pose in which nothing touches."""
        return drawn_until(lambda count: self.random_pose(count, generator), self.is_clear, n)

    def is_clear(self, qpos: Tensor) -> Tensor:
        poses = self.at_rest(qpos, mujoco.mj_kinematics, mujoco.mj_collision)
        return qpos.new_tensor([not data.ncon for data in poses]).bool()

    def at_rest(self, qpos: Tensor, *stages: Any) -> Iterator[Any]:
        """MuJoCo's data in each pose, after these of its stages."""
        data = mujoco.MjData(self._unactuated)
        with silenced():
            for data.qpos in qpos.cpu().numpy():
                data.qvel[:] = data.qacc_warmstart[:] = 0
                for stage in stages:
                    stage(self._unactuated, data)
                yield data

    @functools.cached_property
    def _unactuated(self) -> Any:
        mj = copy.copy(self.robot.mj)
        mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_ACTUATION)
        return mj

"""The suite's pendulums, and its fish."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.physics.spatial import times, unit
from apg_bench.tasks.base import length, uniform
from apg_bench.tasks.suite.domain import Domain, near, normal, small_control, within
from apg_bench.tasks.terms import Fields, observation, reward


class Pendulum(Domain):
    @observation
    def orientation(self, state: Fields) -> Tensor:
        return torch.cat([state.qpos.cos(), state.qpos.sin()], 1)

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return within(after.qpos[:, 0].cos(), math.cos(math.radians(8)))


class Acrobot(Domain):
    @observation
    def orientations(self, state: Fields) -> Tensor:
        angles = state.qpos.cumsum(1)
        return torch.cat([angles.sin(), angles.cos()], 1)

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        distance = length(after.robot.position("target") - after.robot.position("tip"))
        return near((distance - self.robot.mj.site("target").size[0]).relu(), 1)


@dataclass
class Cartpole(Domain):
    swings_up: bool = True

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        if self.swings_up:
            qpos = 0.01 * normal(n, 2, generator) + torch.tensor([0, math.pi])
        else:
            qpos = uniform(-1, 1, (n, 2), generator) * torch.tensor([0.1, 0.034])
        return {"qpos": qpos, "qvel": 0.01 * normal(n, 2, generator)}

    @observation
    def position(self, state: Fields) -> Tensor:
        cart, angle = state.qpos.unbind(1)
        return torch.stack([cart, angle.cos(), angle.sin()], 1)

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        cart, angle = after.qpos.unbind(1)
        upright, centred, calm = (1 + angle.cos()) / 2, (1 + near(cart, 2)) / 2, (1 + near(after.qvel[:, 1], 5)) / 2
        return upright * centred * calm * small_control(after.ctrl)


class SparseCartpole(Cartpole):
    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return within(after.qpos[:, 0], -0.25, 0.25) * within(after.qpos[:, 1].cos(), 0.995)


class Fish(Domain):
    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        place = torch.tensor(self.robot.mj.qpos0[:3], dtype=torch.float32).expand(n, 3)
        qpos = torch.cat([place, unit(normal(n, 4, generator)), uniform(-0.2, 0.2, (n, 7), generator)], 1)
        target = torch.cat([uniform(-0.4, 0.4, (n, 2), generator), uniform(0.1, 0.3, (n, 1), generator)], 1)
        return {"qpos": qpos, "target": target}

    @observation
    def joint_angles(self, state: Fields) -> Tensor:
        return state.qpos[:, 7:]

    @observation
    def upright(self, state: Fields) -> Tensor:
        return state.robot.rotation(("body", "torso"))[:, 2, 2]

    @observation
    def target(self, state: Fields) -> Tensor:
        mouth = "geom", "mouth"
        return times(state.robot.rotation(mouth).mT, state.target - state.robot.position(mouth))

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        radii = self.robot.mj.geom("mouth").size[0] + self.robot.mj.geom("target").size[0]
        return (7 * near((length(self.target(after)) - radii).relu(), 2 * radii) + (self.upright(after) + 1) / 2) / 8

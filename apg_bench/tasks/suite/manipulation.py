"""The suite's arms and its cup."""

import math

import torch
from torch import Tensor

from apg_bench.tasks.base import length, uniform
from apg_bench.tasks.robots.starts import drawn_until
from apg_bench.tasks.suite.domain import Domain, within
from apg_bench.tasks.terms import Fields, observation, reward


class Reacher(Domain):
    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        angle, radius = uniform(0, math.tau, (n,), generator), uniform(0.05, 0.2, (n,), generator)
        height = torch.full_like(angle, self.robot.mj.geom("target").pos[2])
        target = torch.stack([radius * angle.sin(), radius * angle.cos(), height], 1)
        return {"qpos": self.random_pose(n, generator), "target": target}

    @observation
    def position(self, state: Fields) -> Tensor:
        return state.qpos

    @observation
    def to_target(self, state: Fields) -> Tensor:
        return (state.target - state.robot.position(("geom", "finger")))[:, :2]

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        radii = self.robot.mj.geom("finger").size[0] + self.robot.mj.geom("target").size[0]
        return within(length(self.to_target(after)), 0, radii)


class BallInCup(Domain):
    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        def anywhere(count: int) -> Tensor:
            ball = uniform(-0.2, 0.2, (count, 1), generator), uniform(0.2, 0.5, (count, 1), generator)
            return torch.cat([torch.zeros(count, 2), *ball], 1)

        return {"qpos": drawn_until(anywhere, self.is_clear, n)}

    @observation
    def position(self, state: Fields) -> Tensor:
        return state.qpos

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        clearance = self.robot.mj.site("target").size - self.robot.mj.geom("ball").size[0]
        gap = after.robot.position("target") - after.robot.position(("body", "ball"))
        return (gap.abs() < gap.new_tensor(clearance))[:, ::2].all(1)


class FingerSpin(Domain):
    sensors = "touchtop", "touchbottom"

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        return {"qpos": self.clear_pose(n, generator)}

    @observation
    def position(self, state: Fields) -> Tensor:
        return torch.cat([state.qpos[:, :2], self.from_hinge(state, state.robot.position("tip"))], 1)

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @observation
    def touch(self, state: Fields) -> Tensor:
        return state.sensed.log1p()

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.qvel[:, 2] <= -15

    def from_hinge(self, state: Fields, point: Tensor) -> Tensor:
        """[n, 2], in the finger's plane."""
        return (point - state.robot.position(("body", "spinner")))[:, ::2]


class FingerTurn(FingerSpin):
    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        angle, mj = uniform(-math.pi, math.pi, (n,), generator), self.robot.mj
        on_rim = mj.geom("cap1").size.sum() * torch.stack([angle.sin(), 0 * angle, angle.cos()], 1)
        return super().start(n, generator) | {"target": on_rim + angle.new_tensor(mj.body("spinner").pos)}

    @observation
    def target_position(self, state: Fields) -> Tensor:
        return self.from_hinge(state, state.target)

    @observation
    def dist_to_target(self, state: Fields) -> Tensor:
        return length((state.target - state.robot.position("tip"))[:, ::2]) - self.robot.mj.site("target").size[0]

    @reward
    def suite(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return self.dist_to_target(after) <= 0

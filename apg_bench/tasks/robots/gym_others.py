"""Gymnasium's other v5 MuJoCo tasks.

Gymnasium reads the positions of bodies where MuJoCo last evaluated the forces, so the state carries those.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.robots.robot import State
from apg_bench.tasks.base import length, uniform
from apg_bench.tasks.robots.gym_robot import GymTwin
from apg_bench.tasks.robots.starts import drawn_until
from apg_bench.tasks.terms import Fields, observation, reward


@dataclass(frozen=True, kw_only=True)
class _Arm(GymTwin):
    """`places` [n, body, 3] are those of `bodies`. The last joints hold the target, and the object if there is one."""

    bodies = ("",)

    def placed(self, qpos: Tensor, loose: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        arm = self.robot.nq - loose.shape[1]
        qpos, qvel = torch.cat([qpos[:, :arm], loose], 1), uniform(-0.005, 0.005, (len(qpos), arm), generator)
        readings = self.robot.read(State(qpos, qvel := torch.cat([qvel, 0 * loose], 1), qvel[:, :0]))
        return {
            "qpos": qpos,
            "qvel": qvel,
            "places": torch.stack([readings.position(("body", name)) for name in self.bodies], 1),
        }

    def transition(self, state: Fields, action: Tensor) -> Fields:
        after = super().transition(state, action)
        return after.replace(places=torch.stack([after.robot.last_position(("body", name)) for name in self.bodies], 1))

    @reward
    def control(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.ctrl.square().sum(-1)

    @reward
    def distance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -length(after.places[:, -2] - after.places[:, -1])


@dataclass(frozen=True, kw_only=True)
class Reacher(_Arm):
    bodies = "fingertip", "target"  # type: ignore[assignment]

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        target = drawn_until(lambda count: uniform(-0.2, 0.2, (count, 2), generator), lambda xy: length(xy) < 0.2, n)
        return self.placed(super().start(n, generator)["qpos"], target, generator)

    @observation
    def angles(self, state: Fields) -> Tensor:
        return torch.cat([state.qpos[:, :2].cos(), state.qpos[:, :2].sin()], 1)

    @observation
    def target(self, state: Fields) -> Tensor:
        return state.qpos[:, 2:]

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel[:, :2]

    @observation
    def from_target(self, state: Fields) -> Tensor:
        return state.places[:, 0, :2] - state.places[:, 1, :2]


@dataclass(frozen=True, kw_only=True)
class Pusher(_Arm):
    bodies = "tips_arm", "object", "goal"  # type: ignore[assignment]

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        def anywhere(count: int) -> Tensor:
            return torch.cat([uniform(-0.3, 0, (count, 1), generator), uniform(-0.2, 0.2, (count, 1), generator)], 1)

        puck = drawn_until(anywhere, lambda xy: length(xy) > 0.17, n)
        return self.placed(super().start(n, generator)["qpos"], torch.cat([puck, 0 * puck], 1), generator)

    @observation
    def arm(self, state: Fields) -> Tensor:
        return torch.cat([state.qpos[:, :7], state.qvel[:, :7]], 1)

    @observation
    def places(self, state: Fields) -> Tensor:
        return state.places

    @reward
    def near(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -length(after.places[:, 0] - after.places[:, 1])


@dataclass(frozen=True, kw_only=True)
class HumanoidStandup(GymTwin):
    @observation
    def position(self, state: Fields) -> Tensor:
        return state.qpos[:, 2:]

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def height(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.qpos[:, 2] / self.robot.timestep

    @reward
    def control(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.ctrl.square().sum(-1)

    @reward
    def impact(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.robot.contact_wrenches.detach().square().sum((1, 2)).clamp_max(2e7)

    @reward
    def alive(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return torch.ones_like(action[:, 0])


@dataclass(frozen=True, kw_only=True)
class InvertedPendulum(GymTwin):
    def failed(self, state: Fields) -> Tensor:
        return state.qpos[:, 1].abs() > 0.2

    @observation
    def position(self, state: Fields) -> Tensor:
        return state.qpos

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel

    @reward
    def alive(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return ~self.failed(after)


@dataclass(frozen=True, kw_only=True)
class InvertedDoublePendulum(GymTwin):
    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        return super().start(n, generator) | {"end_stop": torch.zeros(n)}

    def transition(self, state: Fields, action: Tensor) -> Fields:
        after = super().transition(state, action)
        return after.replace(end_stop=after.robot.constraint_force()[:, 0]).with_extras(
            tip=after.robot.last_position("tip")
        )

    def failed(self, state: Fields) -> Tensor:
        return state.tip[:, 2] <= 1

    @observation
    def position(self, state: Fields) -> Tensor:
        return torch.cat([state.qpos[:, :1], state.qpos[:, 1:].sin(), state.qpos[:, 1:].cos()], 1)

    @observation
    def velocity(self, state: Fields) -> Tensor:
        return state.qvel.clamp(-10, 10)

    @observation
    def end_stop(self, state: Fields) -> Tensor:
        return state.end_stop.clamp(-10, 10)

    @reward
    def alive(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return ~self.failed(after)

    @reward
    def distance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(0.01 * after.tip[:, 0] ** 2 + (after.tip[:, 2] - 2) ** 2)

    @reward
    def spin(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(after.qvel[:, 1] ** 2 + 5 * after.qvel[:, 2] ** 2)

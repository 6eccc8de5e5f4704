"""An arm from a model file, whose tip is to reach a point under the arm's real dynamics."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import File, NonNegative, Positive
from apg_bench.errors import UserError
from apg_bench.physics.model import BALL
from apg_bench.robots.actuators import joint_ranges
from apg_bench.robots.fitted import has_fitted_delay
from apg_bench.tasks.base import bell, length, uniform
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.parts import ActionRate, Delay, JointPhysics, LastAction, Part, SpeedLimits, Target
from apg_bench.tasks.parts.base import forwarded
from apg_bench.tasks.robots import arm
from apg_bench.tasks.robots.parts_task import PartsTask
from apg_bench.tasks.terms import Fields, metric, observation, reward


@dataclass(frozen=True, kw_only=True)
class Reach(PartsTask):
    model: File
    tip: str | None  # A site or a body. None finds the end of the arm.
    keyframe: str | None
    servo_reach: Positive
    start_spread: NonNegative
    target_spread: Positive
    bonus: NonNegative
    bonus_width: Positive
    speed_cost: NonNegative
    action_rate_cost: NonNegative
    tolerance: Positive
    vary_joints: bool | None = None  # None in the runs that were stored without it.

    adds_servos, remembered, player = True, ("last_action",), "reach"

    @property
    def path(self) -> Path:
        return Path(self.model)

    @functools.cached_property
    def _tip(self) -> arm.Point:
        mj = self.robot.mj
        if (mj.jnt_type <= BALL).any():
            raise UserError(
                f"env.model={self.model}: an arm may have hinges and slides, and this has a ball or free joint"
            )
        if self.tip is None:
            return arm.last_point(mj) if self.revision == 1 else arm.find_tip(mj)
        tip = arm.named_point(mj, self.tip)
        if self.revision > 1 and not arm.is_moved(mj, tip):
            raise UserError(f"env.tip={self.tip}: no joint moves that point")
        return tip

    def approximations(self) -> list[str]:
        return [*super().approximations(), *self._actuator_warnings(self.servo_reach)]

    def findings(self) -> list[str]:
        return [f"The tip is {self._tip.name}."]

    def parts(self) -> list[Part]:
        """The target is where the tip is in another pose, so it can be reached."""
        target = Target(lambda n, generator: self._tip_at(self._poses(self.target_spread, n, generator)))
        physics: list[Part] = [Delay()] if has_fitted_delay(self.path) else []
        physics += [JointPhysics()] if self.vary_joints else []
        return [target, LastAction(), ActionRate(), SpeedLimits(scale=0.1), *physics]

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        qpos = self._poses(self.start_spread, n, generator)
        return self.start_parts({"qpos": qpos, "qvel": torch.zeros_like(qpos)}, n, generator)

    def sense(self, state: Fields) -> dict[str, Tensor]:
        return {"joint_pos": state.qpos, "joint_vel": state.qvel} | super().sense(state)

    def actuate(self, state: Fields, action: Tensor) -> tuple[Fields, dict[str, Tensor]]:
        return super().actuate(state, action)[0], {"ctrl": self.controls(action, state.joint_pos, self.servo_reach)}

    def transition(self, state: Fields, action: Tensor) -> Fields:
        after = super().transition(state, action)
        return after.with_extras(distance=length(self._tip_at(after.qpos) - after.target))

    def description(self) -> dict[str, Any]:
        mj, resting = self.robot.mj, self.robot.start(1, self.keyframe)
        return super().description() | {
            "joint_names": [mj.joint(joint).name for joint in range(mj.njnt)],
            "actuator_names": [mj.actuator(number).name for number in range(mj.nu)],
            "default_pos": resting.qpos[0].tolist(),
            "default_act": resting.act[0, : mj.na].tolist(),
            "tolerance": self.tolerance,
            "tip": {"body": int(self._tip.body), "offset": np.asarray(self._tip.offset).tolist()},
            "example_targets": self.start(10, torch.Generator().manual_seed(0))["target"].tolist(),
        }

    def succeeded(self, state: Fields) -> Tensor:
        return state.distance < self.tolerance

    @observation
    def joint_pos(self, state: Fields) -> Tensor:
        return state.joint_pos

    @observation
    def joint_vel(self, state: Fields) -> Tensor:
        return state.joint_vel

    target, last_action = forwarded(Target, "target"), observation(forwarded(LastAction, "last_action"))

    @observation
    def to_target(self, state: Fields) -> Tensor:
        return state.target - self._tip_at(state.joint_pos)

    @reward(name="distance")
    def closeness(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.distance

    @reward(name="bonus", weight="bonus")
    def at_target(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return bell(after.distance, self.bonus_width)

    @reward(weight="speed_cost")
    def speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.qvel.square().mean(-1)

    action_rate = forwarded(ActionRate, "action_rate", weight="action_rate_cost")

    @metric
    def distance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.distance

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        super().draw(state, canvas, state[2 * self.robot.nq :][:3])

    def _tip_at(self, qpos: Tensor) -> Tensor:
        return self.robot.point(qpos, self._tip.body, self._tip.offset)

    def _poses(self, spread: float, n: int, generator: torch.Generator) -> Tensor:
        """Each joint within `spread` of the keyframe, and within its limits."""
        (low, high), pool = self._choices[spread]
        shares = uniform(0, 1, (n, self.robot.nq), generator)
        if pool is None:
            return shares.new_tensor(low) + shares * shares.new_tensor(high - low)
        return shares.new_tensor(pool)[(shares[:, 0] * len(pool)).long() % len(pool)]

    @functools.cached_property
    def _choices(self) -> dict[float, tuple[np.ndarray, np.ndarray | None]]:
        """For each spread: the joints' ranges, and the poses to choose from if some in those ranges will not do."""
        mj, home, tip = self.robot.mj, self.robot.keyframe(self.keyframe)[0], self._tip
        spreads = self.start_spread, self.target_spread
        if self.revision == 1:
            limits = joint_ranges(mj).T
            return {spread: (np.clip(home + [[-spread], [spread]], *limits), None) for spread in spreads}  # noqa: RUF005
        workspace = arm.Workspace(mj, home, tip, self.servo_reach)
        return {spread: (workspace.ranges(spread), workspace.pool(spread)) for spread in spreads}

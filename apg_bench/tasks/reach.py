"""An arm from a model file, whose tip is to reach a point under the arm's real dynamics.

State: qpos, qvel, the target (3), and the last action.
"""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from apg_bench._physics.model import BALL
from apg_bench.config.fields import File, NonNegative, Positive
from apg_bench.errors import UserError
from apg_bench.tasks._robots import arm
from apg_bench.tasks.base import Step, bell, length, uniform
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.robot_task import RobotTask


@dataclass(frozen=True, kw_only=True)
class Reach(RobotTask):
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

    adds_servos = True

    @property
    def path(self) -> Path:
        return Path(self.model)

    @property
    def state_dim(self) -> int:  # type: ignore[override]
        return sum(self._sizes)

    @property
    def obs_dim(self) -> int:  # type: ignore[override]
        return self.state_dim + 3

    @property
    def _sizes(self) -> list[int]:
        return [self.robot.nq, self.robot.nv, 3, self.robot.nu]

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

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        """The target is where the tip is in another pose, so it can be reached."""
        qpos, target = self._poses(self.start_spread, n, generator), self._poses(self.target_spread, n, generator)
        return torch.cat([qpos, torch.zeros_like(qpos), self._tip_at(target), qpos.new_zeros(n, self.robot.nu)], -1)

    def step(self, state: Tensor, action: Tensor) -> Step:
        qpos, qvel, target, last_action = state.split(self._sizes, -1)
        qpos, qvel, _ = self.simulate(qpos, qvel, self.controls(action, qpos, self.servo_reach))
        distance = length(self._tip_at(qpos) - target)
        reward = (
            -distance
            + self.bonus * bell(distance, self.bonus_width)
            - self.speed_cost * qvel.square().mean(-1)
            - self.action_rate_cost * (action - last_action).square().mean(-1)
        )
        return Step(
            torch.cat([qpos, qvel, target, action], -1),
            reward,
            distance < self.tolerance,
            metrics={"distance": distance},
        )

    def observe(self, state: Tensor) -> Tensor:
        qpos, _, target, _ = state.split(self._sizes, -1)
        return torch.cat([state, target - self._tip_at(qpos)], -1)

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        super().draw(state, canvas, state[2 * self.robot.nq :][:3])

    def _tip_at(self, qpos: Tensor) -> Tensor:
        return self.robot._point(qpos, self._tip.body, self._tip.offset)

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
            limits = np.where(mj.jnt_limited[:, None], mj.jnt_range, [-np.inf, np.inf]).T
            return {spread: (np.clip(home + [[-spread], [spread]], *limits), None) for spread in spreads}  # noqa: RUF005
        workspace = arm.Workspace(mj, home, tip, self.servo_reach)
        return {spread: (workspace.ranges(spread), workspace.pool(spread)) for spread in spreads}

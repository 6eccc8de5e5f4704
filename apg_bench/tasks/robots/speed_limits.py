"""The terms that a task gains on a file with velocity limits. MuJoCo does not enforce those, so training must."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from apg_bench.robots.joints import velocity_limits
from apg_bench.tasks.terms import Fields, metric, reward

FREE_SPEED = 0.8  # The share of a joint's limit that costs nothing.


@dataclass
class SpeedLimits:
    dofs: list[int]
    limits: np.ndarray  # [dof]
    scale: float  # Of the task's other rewards.

    @reward
    def joint_speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Bounded for each joint, or ending the episode would pay."""
        return -self.scale * (self._shares(after) - FREE_SPEED).relu().tanh().sum(1)

    @metric
    def too_fast(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """1 while a joint is beyond its limit."""
        return (self._shares(after).amax(1) > 1).to(action.dtype)

    def _shares(self, state: Fields) -> Tensor:
        return state.qvel[:, self.dofs].abs() / state.qvel.new_tensor(self.limits)


def speed_terms(mj: Any, scale: float) -> list[SpeedLimits]:
    """Nothing, unless a joint has a limit."""
    limited = np.isfinite(limits := velocity_limits(mj))
    return [SpeedLimits(mj.jnt_dofadr[limited].tolist(), limits[limited], scale)] if limited.any() else []

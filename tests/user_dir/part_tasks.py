"""Tasks as a user would compose them."""

from dataclasses import dataclass

import torch

from apg_bench.tasks import parts
from apg_bench.tasks.base import Step, Task, uniform
from apg_bench.tasks.robots.model_task import ModelTask
from apg_bench.tasks.terms import reward


@dataclass(frozen=True, kw_only=True)
class Crouch(ModelTask):
    def parts(self):
        acting = [parts.JointTargets(), parts.Delay(0.02), parts.Pushes(), parts.TimeStep(0.01)]
        sensing = [parts.Imu(), parts.Encoders(), parts.LastAction(), parts.TrueState()]
        return [*acting, *sensing, parts.Legs(), parts.Symmetric(), parts.Falls(), parts.ActionRate(0.1)]

    @reward(mirror="same")
    def low(self, before, after, action):
        return 1 - (after.motion.sinking - 0.2).abs()


@dataclass(frozen=True, kw_only=True)
class Conveyor(Task):
    """A belt carries it from 0 to 1, a tenth in each step. It is truncated there, and fails on a bump at `bump`."""

    bump: float = 2.0
    adapts: bool = False

    state_dim, obs_dim, action_dim, defines_success = 2, 2, 1, False

    def new_curriculum(self):
        return parts.WhereItFails(lambda states: states[:, 0], bins=10, uniform=0.1) if self.adapts else None

    def reset(self, n, generator, curriculum=None):
        along = curriculum.draw(n, generator) if curriculum else torch.full((n,), 0.05)
        return torch.stack([along, uniform(-1, 1, (n,), generator)], 1)

    def step(self, state, action):
        along, side = state[:, 0] + 0.1, state[:, 1] + 0.1 * action[:, 0]
        failure = (along - self.bump).abs() < 0.05
        return Step(torch.stack([along, side], 1), 2 - side.square(), failure=failure, truncated=along > 1)

"""A legged robot from a model file, which is to follow a commanded velocity.

State: qpos, qvel, the last action, the command (forward, sideways, turning), the friction's scale, and each
link's mass scale.
"""

import functools
import math
import statistics
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from apg_bench._physics.model import FREE
from apg_bench._physics.spatial import rotation_matrix, times
from apg_bench.config.fields import File, Fraction, NonNegative, Positive
from apg_bench.errors import UserError
from apg_bench.paths import PACKAGE
from apg_bench.tasks._robots.stance import Stance, find_stance
from apg_bench.tasks.base import Step, uniform
from apg_bench.tasks.robot_task import RobotTask

Range = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Locomotion(RobotTask):
    model: File | None  # None is the packaged quadruped.
    keyframe: str | None
    servo_reach: Positive
    forward_speeds: Range
    sideways_speeds: Range
    turning_speeds: Range
    speed_width: Positive
    turning_weight: NonNegative
    tilt_cost: NonNegative
    height_cost: NonNegative
    wobble_cost: NonNegative
    action_cost: NonNegative
    action_rate_cost: NonNegative
    reset_noise: NonNegative
    mass_spread: Fraction
    friction_spread: Fraction
    pushes_a_second: NonNegative
    push_speed: NonNegative

    defines_success, adds_servos = False, True

    @property
    def path(self) -> Path:
        return Path(self.model) if self.model else PACKAGE / "robots" / "quadruped.xml"

    @property
    def noise_dim(self) -> int:  # type: ignore[override]
        return 3 if self.pushes_a_second else 0

    @property
    def state_dim(self) -> int:  # type: ignore[override]
        return sum(self._sizes)

    @property
    def obs_dim(self) -> int:  # type: ignore[override]
        return self.robot.nq + self.robot.nv + self.robot.nu

    @property
    def _sizes(self) -> list[int]:
        return [self.robot.nq, self.robot.nv, self.robot.nu, 3, 1, len(self.robot.model.links)]

    @functools.cached_property
    def _stance(self) -> Stance:
        robot, keyframe = self.robot, self.robot.keyframe(self.keyframe)[0]
        if robot.mj.jnt_type[0] != FREE:
            raise UserError(f"env.model={self.path}: a legged robot's first joint must be a free joint")
        if self.revision == 1:
            return Stance.of_keyframe(keyframe)
        still = torch.zeros(1, robot.nu, dtype=torch.float64, device="cpu")
        try:
            stance = find_stance(
                robot.mj, keyframe, self.controls(still, still.new_tensor(keyframe)[None], 0)[0].numpy()
            )
        except UserError as error:
            raise UserError(f"env.model={self.path} {error}") from None
        return stance

    def approximations(self) -> list[str]:
        return [*super().approximations(), *self._actuator_warnings(self.servo_reach)]

    def findings(self) -> list[str]:
        return [f"It stands {self._stance.height:.3f} m above the floor, and falls at half of that."]

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        robot = self.robot
        joints, speeds, _, _, friction, masses = uniform(-1, 1, (n, self.state_dim), generator).split(self._sizes, -1)
        qpos = self._home(joints) + self.reset_noise * joints * (torch.arange(robot.nq, device=joints.device) >= 7)
        command = [
            uniform(*ends, (n, 1), generator)
            for ends in (self.forward_speeds, self.sideways_speeds, self.turning_speeds)
        ]
        scales = 1 + self.friction_spread * friction, 1 + self.mass_spread * masses
        return torch.cat([qpos, self.reset_noise * speeds, qpos.new_zeros(n, robot.nu), *command, *scales], -1)

    def step(self, state: Tensor, action: Tensor, noise: Tensor | None = None) -> Step:
        qpos, qvel, last_action, command, friction, masses = state.split(self._sizes, -1)
        home = self._home(state)
        if noise is not None:
            qvel = qvel + torch.nn.functional.pad(self._push(noise), (0, self.robot.nv - 2))
        scales = masses if self.mass_spread else None, friction[:, 0] if self.friction_spread else None
        qpos, qvel, _ = self.simulate(qpos, qvel, self.controls(action, home, self.servo_reach), *scales)

        clearance, up, velocity, spin = self._trunk(qpos, qvel)
        miss, turning_miss = (velocity[:, :2] - command[:, :2]).square().sum(-1), (spin[:, 2] - command[:, 2]).square()
        # Unlike a bell, this has a gradient however far off the speed is.
        following = 1 / (1 + miss / self.speed_width**2) + self.turning_weight / (
            1 + turning_miss / self.speed_width**2
        )
        height = clearance[:, 0] / self._stance.height
        reward = (
            following
            - self.tilt_cost * up[:, :2].square().sum(-1)
            - self.height_cost * (height - 1).square()
            - self.wobble_cost * (spin[:, :2].square().sum(-1) + 10 * velocity[:, 2].square())
            - self.action_cost * action.square().mean(-1)
            - self.action_rate_cost * (action - last_action).square().mean(-1)
        )
        fallen = ~((up[:, 2] > 0.5) & (height > 0.5))
        metrics = {"forward_speed": velocity[:, 0], "speed_error": miss.sqrt()}
        return Step(
            torch.cat([qpos, qvel, action, command, friction, masses], -1), reward, failure=fallen, metrics=metrics
        )

    def observe(self, state: Tensor) -> Tensor:
        """The policy is not told its masses or friction."""
        qpos, qvel, last_action, command, *_ = state.split(self._sizes, -1)
        return torch.cat([*self._trunk(qpos, qvel), qpos[:, 7:], qvel[:, 6:], last_action, command], -1)

    def _home(self, like: Tensor) -> Tensor:
        return like.new_tensor(self._stance.qpos)[None]

    def _trunk(self, qpos: Tensor, qvel: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Its height above the floor [n, 1]; and the upward direction, its velocity and its spin [n, 3] in its axes."""
        stance, rotation = self._stance, rotation_matrix(qpos[:, 3:7])
        height = qpos[:, 2:3] + rotation[:, 2] @ qpos.new_tensor(stance.centre)[:, None] - stance.floor
        vectors = rotation[:, 2], times(rotation.mT, qvel[:, :3]), qvel[:, 3:6]
        up, velocity, spin = (vector @ qpos.new_tensor(stance.axes) for vector in vectors)
        return height, up, velocity, spin

    def _push(self, noise: Tensor) -> Tensor:
        """A change of the trunk's velocity [n, 2], in the steps where the first normal is unusually large."""
        chance = min(self.pushes_a_second * self.dt, 0.999)
        return (
            (noise[:, :1] > statistics.NormalDist().inv_cdf(1 - chance))
            * noise[:, 1:]
            * (self.push_speed / math.sqrt(2))
        )

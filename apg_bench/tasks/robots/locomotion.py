"""A legged robot from a model file, which is to follow a commanded velocity."""

import functools
import math
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench.config.fields import File, Fraction, NonNegative, Positive
from apg_bench.config.fields import Range as Range
from apg_bench.errors import UserError
from apg_bench.paths import PACKAGE
from apg_bench.physics.model import FREE
from apg_bench.physics.spatial import rotation_matrix, times
from apg_bench.robots import files
from apg_bench.robots.completion import on_its_legs
from apg_bench.robots.robot import Variation
from apg_bench.robots.stance import Stance, find_stance
from apg_bench.tasks.base import length, uniform
from apg_bench.tasks.parts import Part, SpeedLimits
from apg_bench.tasks.robots.parts_task import PartsTask
from apg_bench.tasks.terms import Fields, metric, observation, reward


class _Trunk(NamedTuple):
    height: Tensor  # [n, 1], above the floor.
    up: Tensor  # [n, 3], like the others in the axes forward, left and up.
    velocity: Tensor
    angular_velocity: Tensor


@dataclass(frozen=True, kw_only=True)
class Locomotion(PartsTask):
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

    adds_servos = True

    @property
    def path(self) -> Path:
        return Path(self.model) if self.model else PACKAGE / "assets" / "quadruped.xml"

    @property
    def normals(self) -> int:  # type: ignore[override]
        return 3 if self.pushes_a_second else 0

    def _load(self) -> tuple[Any, list[str]]:
        is_set_free = files.is_urdf(self.path) and self.revision > 1
        edit = functools.partial(on_its_legs, revision=self.revision) if is_set_free else None
        return files.load_model(self.path, self.adds_servos, edit, self.revision)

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

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        robot = self.robot
        sizes = [robot.nq, robot.nv, robot.nu + 3, 1, len(robot.model.links)]
        joints, speeds, _, friction, masses = uniform(-1, 1, (n, sum(sizes)), generator).split(sizes, -1)
        ranges = self.forward_speeds, self.sideways_speeds, self.turning_speeds
        return {
            "qpos": self._home(joints)
            + self.reset_noise * joints * (torch.arange(robot.nq, device=joints.device) >= 7),
            "qvel": self.reset_noise * speeds,
            "last_action": joints.new_zeros(n, robot.nu),
            "command": torch.cat([uniform(*ends, (n, 1), generator) for ends in ranges], -1),
            "friction_scale": 1 + self.friction_spread * friction[:, 0],
            "mass_scales": 1 + self.mass_spread * masses,
        }

    def transition(self, state: Fields, action: Tensor, noise: Tensor | None = None) -> Fields:
        if noise is not None:
            state = state.replace(qvel=state.qvel + torch.nn.functional.pad(self._push(noise), (0, self.robot.nv - 2)))
        variation = self.robot.link_variation(*self._scales(state))
        if self.revision > 2:  # MuJoCo cannot vary the floor's friction alone.
            variation = Variation(mass=variation.mass, friction=variation.floor_friction)
        after = self.advance(state, self.controls(action, self._home(action), self.servo_reach), variation)
        return after.replace(last_action=action).with_extras(trunk=self._trunk(after))

    def failed(self, state: Fields) -> Tensor:
        return ~((state.trunk.up[:, 2] > 0.5) & (state.trunk.height[:, 0] / self._stance.height > 0.5))

    @observation
    def trunk(self, state: Fields) -> Tensor:
        return torch.cat(self._trunk(state), -1)

    @observation
    def joint_pos(self, state: Fields) -> Tensor:
        return state.qpos[:, 7:]

    @observation
    def joint_vel(self, state: Fields) -> Tensor:
        return state.qvel[:, 6:]

    @observation
    def last_action(self, state: Fields) -> Tensor:
        return state.last_action

    @observation
    def command(self, state: Fields) -> Tensor:
        return state.command

    @reward
    def speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Unlike a bell, this has a gradient however far off the speed is."""
        return 1 / (1 + (after.trunk.velocity - after.command)[:, :2].square().sum(-1) / self.speed_width**2)

    @reward(weight="turning_weight")
    def turning(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return 1 / (1 + (after.trunk.angular_velocity - after.command)[:, 2].square() / self.speed_width**2)

    @reward(weight="tilt_cost")
    def tilt(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.trunk.up[:, :2].square().sum(-1)

    @reward(weight="height_cost")
    def height(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(after.trunk.height[:, 0] / self._stance.height - 1).square()

    @reward(weight="wobble_cost")
    def wobble(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(after.trunk.angular_velocity[:, :2].square().sum(-1) + 10 * after.trunk.velocity[:, 2].square())

    @reward(weight="action_cost")
    def action(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -action.square().mean(-1)

    @reward(weight="action_rate_cost")
    def action_rate(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(action - before.last_action).square().mean(-1)

    @metric
    def forward_speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.trunk.velocity[:, 0]

    @metric
    def speed_error(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return length((after.trunk.velocity - after.command)[:, :2])

    def parts(self) -> list[Part]:
        return [SpeedLimits(scale=0.25)]

    def _scales(self, state: Fields) -> tuple[Tensor | None, Tensor | None]:
        return state.mass_scales if self.mass_spread else None, state.friction_scale if self.friction_spread else None

    def _home(self, like: Tensor) -> Tensor:
        return like.new_tensor(self._stance.qpos)[None]

    def _trunk(self, state: Fields) -> _Trunk:
        qpos, qvel = state.qpos, state.qvel
        stance, rotation = self._stance, rotation_matrix(qpos[:, 3:7])
        height = qpos[:, 2:3] + rotation[:, 2] @ qpos.new_tensor(stance.centre)[:, None] - stance.floor
        vectors = rotation[:, 2], times(rotation.mT, qvel[:, :3]), qvel[:, 3:6]
        return _Trunk(height, *(vector @ qpos.new_tensor(stance.axes) for vector in vectors))

    def _push(self, noise: Tensor) -> Tensor:
        """A change of the trunk's velocity [n, 2], in the steps where the first normal is unusually large."""
        chance = min(self.pushes_a_second * self.dt, 0.999)
        return (
            (noise[:, :1] > statistics.NormalDist().inv_cdf(1 - chance))
            * noise[:, 1:]
            * (self.push_speed / math.sqrt(2))
        )

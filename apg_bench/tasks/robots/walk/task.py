"""A legged robot is to follow a commanded velocity, with only what it senses, under delays, pushes and varied physics.

A clock raises each foot in turn, and the policy adds its action to that. At a zero command the clock's part fades out.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from apg_bench.config.fields import Fraction, NonNegative, Number, Positive, PositiveRange
from apg_bench.robots.legged.orientation import Direction, spelled
from apg_bench.tasks import parts
from apg_bench.tasks.parts import Encoders, GaitClock, Imu, LastAction, VelocityCommand
from apg_bench.tasks.parts.base import Part, forwarded
from apg_bench.tasks.parts.commands import PLANAR
from apg_bench.tasks.parts.sensors import drawn_physics
from apg_bench.tasks.robots.model_task import PackagedTask
from apg_bench.tasks.robots.models import own_members
from apg_bench.tasks.robots.walk.flaws import warnings_on
from apg_bench.tasks.robots.walk.rewards import GaitRewards
from apg_bench.tasks.terms import Fields, observation

# The order of the fields in the states that runs have stored.
_FIELDS = "qpos", "qvel", "command", "phase", "stepping", "last_action", "sent", "mean_velocity"
_DYNAMICS = {"reset", "start", "observe", "sense", "step", "actuate", "transition", "advance", "simulate", "failed"}


@dataclass(frozen=True, kw_only=True)
class Walk(PackagedTask):
    """Each None is worked out from the file."""

    trunk: str | None  # A body.
    keyframe: str | None
    pose: dict[str, Number]  # Joints' standing angles.
    feet: list[str] | None  # Bodies.
    forward: Direction | None = None  # In the trunk's frame.
    up: Direction | None = None
    imu: str | None = None  # A site or a body.
    phases: list[Fraction] | None  # Of each foot, in strides.
    frequency: Positive | None
    swing_height: Positive | None
    speeds: tuple[NonNegative, NonNegative, NonNegative] | None  # Forward, sideways and turning.
    stiffness: Positive | dict[str, Positive] | None  # For all joints, or by their names.
    damping: NonNegative | dict[str, NonNegative] | None
    roughness: NonNegative
    slope: Annotated[Number, Field(ge=0, le=30)]
    servo_reach: Positive  # How far an action moves a target, in radians.
    max_delay: NonNegative
    command_seconds: Positive  # Between changes, on average.
    standing_share: Fraction
    push_seconds: Positive
    push_speed: NonNegative  # As a share of the forward speed.
    weight: PositiveRange  # A factor on all masses.
    joint_zero_error: NonNegative
    vary_joints: bool | None = None  # None in the runs that were stored without it.
    symmetric: bool  # Whether `algo=auto` may hold the left legs and the right ones to the same gait.

    packaged, player, remembered = "quadruped.xml", "walk", ("phase", "stepping", "last_action")
    normals = _normals_of_parts = 11
    _usual_period, _not_from_file = 0.02, ("servo gain",)

    def parts(self) -> list[Part]:
        legs = parts.Legs(**{key.name: getattr(self, key.name) for key in dataclasses.fields(parts.Legs)})
        return [
            legs,
            Imu(self.imu),
            VelocityCommand(self.command_seconds, self.standing_share),
            GaitClock(lead=self.max_delay / 2),
            parts.JointTargets(self.servo_reach, self.stiffness, self.damping, joints="legs"),
            LastAction(),
            parts.Delay(self.max_delay),
            parts.Pushes(lambda: self.push_speed * self._legs.gait.speeds[0], self.push_seconds),
            parts.Mass(self.weight),
            *([parts.JointPhysics()] if self.vary_joints else []),
            Encoders(self.joint_zero_error),
            *([parts.Contacts("feet")] if self.collisions == "needed" else []),
            *([parts.TimeStep(self.time_step)] if self.time_step else []),
            GaitRewards(),
            parts.Slip(),
            parts.Tilt(),
            parts.JointLimits(),
            parts.ActionRate(),
            parts.Torque(),
            parts.SpeedLimits(scale=2.0),
            parts.Symmetric(self._why_asymmetric),
        ]

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        fields = self.start_parts({}, n, generator)
        return {name: fields[name] for name in _FIELDS if name in fields} | fields

    def transition(self, state: Fields, action: Tensor, noise: Tensor) -> Fields:  # type: ignore[override]
        return super().transition(self._with_noise_for_parts(state, noise), action)

    def failed(self, state: Fields) -> Tensor:
        return parts.Falls().failed(state)

    gyro, gravity = forwarded(Imu, "gyro"), forwarded(Imu, "gravity")
    joint_pos, joint_vel = forwarded(Encoders, "joint_pos"), forwarded(Encoders, "joint_vel")
    last_action = forwarded(LastAction, "last_action")
    command = forwarded(VelocityCommand, "command")
    clock = forwarded(GaitClock, "clock")

    @observation(critic_only=True, mirror=("vector", "axial", 1, -1, 1, *PLANAR, "legs", "joints"))
    def true_motion(self, state: Fields) -> Tensor:
        motion, joint_vel = self._legs.motion(state), state.joint_vel[:, self.part(parts.JointTargets).moved]
        trunk = [motion.velocity, motion.angular_velocity, motion.up[:, :2], motion.sinking[:, None]]
        return torch.cat([*trunk, state.mean_velocity, motion.foot_heights, joint_vel], 1)

    @observation(critic_only=True, mirror="same")
    def physics(self, state: Fields) -> Tensor:
        return torch.cat([state.delay, *drawn_physics(state)[1:]], 1)

    @property
    def training_seconds(self) -> float:  # type: ignore[override]
        """A biped gets about ten million steps."""
        return min(300 + 9 * self.step_microseconds(), 1200) if self._legs.morphology.is_biped else 300

    @property
    def lookahead_steps(self) -> int:  # type: ignore[override]
        return max(round(0.8 / (self._legs.gait.frequency * self.dt)), 2)

    def warnings_on_scores(self, scores: Mapping[str, Any]) -> list[str]:
        return warnings_on(scores, self.light_scene)

    def action_meaning(self) -> dict[str, list[float]]:
        joints = self.part(parts.JointTargets)
        return {
            "a servo's gain (env.stiffness) is": joints.servos.stiffness.tolist(),
            "a servo's gain (env.damping) is": joints.servos.damping.tolist(),
            "a standing angle (env.pose) is": joints.home.tolist(),
            "the pace (env.frequency) is": [float(self._legs.gait.frequency)],
            "a part of env.forward is": self._legs.morphology.axes[:, 0].tolist(),
        }

    def _other_findings(self, today: Any) -> list[str]:
        then, now = self._legs.morphology, today._legs.morphology
        if len(then.legs) != len(now.legs):
            return [f"it has {len(then.legs)} legs, and not {len(now.legs)}"]
        turn = f"it faces {spelled(then.axes[:, 0])}, and not {spelled(now.axes[:, 0])}"
        found = [] if np.allclose(then.axes, now.axes, atol=0.05) else [turn]
        is_same_pose = np.allclose(then.qpos[7:], now.qpos[7:], atol=0.02)
        return found if is_same_pose else [*found, "it stands in another pose"]

    @property
    def _legs(self) -> Any:
        return self.part(parts.Legs)

    @property
    def _why_asymmetric(self) -> str:
        """An overridden term can declare its mirror image. Another method cannot."""
        if not self.symmetric:
            return "you turned symmetry off"
        overrides = own_members(self).keys() & _DYNAMICS
        is_suspect = overrides or (self.revision < 3 and type(self) not in (Walk, Biped))
        return "your own methods may treat left and right differently" if is_suspect else ""


@dataclass(frozen=True, kw_only=True)
class Biped(Walk):
    """The same task, on the packaged biped."""

    packaged = "biped.xml"

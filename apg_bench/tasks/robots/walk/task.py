"""A legged robot is to follow a commanded velocity, with only what it senses, under delays, pushes and varied physics.

A clock raises each foot in turn, and the policy adds its action to that. At a zero command the clock's part fades out.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from apg_bench.agent.symmetry import Mirror, Symmetry
from apg_bench.config.fields import Fraction, NonNegative, Positive, PositiveRange
from apg_bench.physics.spatial import quaternion_product, rotation_matrix
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.legged.mirror import Sides, find_sides, observation_mirrors, unequal_joints
from apg_bench.robots.robot import Variation
from apg_bench.tasks.base import uniform
from apg_bench.tasks.robots.controlled import as_uniform, chance
from apg_bench.tasks.robots.speed_limits import speed_terms
from apg_bench.tasks.robots.walk.flaws import warnings_on
from apg_bench.tasks.robots.walk.rewards import Motion, Rewards, motion_of
from apg_bench.tasks.robots.walk.robot import LeggedRobot
from apg_bench.tasks.terms import Fields, observation

STILL = 0.02  # A smaller command means standing still.
STEPPING_LAG, VELOCITY_LAG = 0.12, 0.25  # Seconds.
AXIS_AT_ZERO = 0.25  # The chance that one part of a command is zero.
COMMAND_NORMALS = 7


@dataclass(frozen=True, kw_only=True)
class Walk(LeggedRobot):
    servo_reach: Positive  # How far an action moves a target, in radians.
    max_delay: NonNegative
    command_seconds: Positive  # Between changes, on average.
    standing_share: Fraction
    push_seconds: Positive
    push_speed: NonNegative  # As a share of the forward speed.
    weight: PositiveRange  # A factor on all masses.
    joint_zero_error: NonNegative
    symmetric: bool  # Whether `algo=auto` may hold the left legs and the right ones to the same gait.

    remembered, player, normals = ("phase", "stepping", "last_action"), "walk", COMMAND_NORMALS + 4

    @property
    def action_dim(self) -> int:  # type: ignore[override]
        return len(self._moved)

    @property
    def training_seconds(self) -> float:  # type: ignore[override]
        """A biped gets about ten million steps."""
        return min(300 + 9 * self.step_microseconds(), 1200) if self._morphology.is_biped else 300

    @property
    def lookahead_steps(self) -> int:  # type: ignore[override]
        return max(round(0.8 / (self._gait.frequency * self.dt)), 2)

    def findings(self) -> list[str]:
        sides = "mirror each other, as algo=auto's gait will"
        if not self.mirror_symmetry:
            sides = f"each learn their own gait, since {self._why_asymmetric}"
        return [*super().findings(), f"Its left and right legs {sides} (env.symmetric)."]

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        def spread(size: float, *shape: int) -> Tensor:
            return uniform(-size, size, (n, *shape), generator)

        place, heading = spread(0 if self._ground.is_flat else self._ground.period / 2, 2), spread(math.pi / 2, 1)
        home, zero = place.new_tensor(self._morphology.qpos).expand(n, -1), torch.zeros_like(heading)
        turn = quaternion_product(torch.cat([heading.cos(), zero, zero, heading.sin()], 1), home[:, 3:7])
        feet = (
            place[:, None]
            + (home.new_tensor(self._morphology.feet @ self._home_rotation) @ rotation_matrix(turn).mT)[..., :2]
        )
        lift = self._ground.height(feet).amax(1, keepdim=True) - self._morphology.floor + 0.02 * self._morphology.height
        return {
            "qpos": torch.cat([place, home[:, 2:3] + lift, turn, home[:, 7:] + spread(0.03, self.robot.nq - 7)], 1),
            "qvel": spread(0.1, self.robot.nv),
            "command": self._command(torch.randn(n, COMMAND_NORMALS, generator=generator, device=generator.device)),
            "phase": zero,
            "stepping": zero,
            "last_action": home.new_zeros(n, self.action_dim),
            # The targets that are still on their way to the servos, the newest first.
            "sent": home[:, None, self._places][..., self._moved].repeat(
                1, math.ceil(self.max_delay / self.dt) or 1, 1
            ),
            "mean_velocity": home.new_zeros(n, 3),
            "delay": uniform(0, self.max_delay, (n, 1), generator),
            "weight": uniform(*self.weight, (n, 1), generator),
            "joint_zeros": spread(self.joint_zero_error, self.robot.nu),
        }

    def sense(self, state: Fields) -> dict[str, Tensor]:
        return {
            "gyro": state.qvel[:, 3:6],
            "gravity": -rotation_matrix(state.qpos[:, 3:7])[:, 2],
            "joint_pos": state.qpos[:, self._places] + state.joint_zeros,
            "joint_vel": state.qvel[:, [place - 1 for place in self._places]],
            "command": state.command,
        }

    def actuate(self, state: Fields, action: Tensor) -> tuple[Fields, dict[str, Tensor]]:
        phase, is_moving = (
            state.phase + self._gait.frequency * self.dt,
            state.command.abs().amax(1, keepdim=True) > STILL,
        )
        stepping = state.stepping + (is_moving.to(action.dtype) - state.stepping) * min(self.dt / STEPPING_LAG, 1)
        state = state.replace(phase=phase - phase.floor(), stepping=stepping, last_action=action)
        residual = action @ action.new_tensor(self.servo_reach * np.eye(self.robot.nu)[self._moved])
        home = action.new_tensor(self._morphology.qpos[self._places])
        # The servos lag, so their targets lead.
        lifted = self._swing(state, lead=self.dt + self.max_delay / 2) @ action.new_tensor(self._lifts)
        return state, {"joint_target": home + lifted + residual}

    def transition(self, state: Fields, action: Tensor, noise: Tensor) -> Fields:  # type: ignore[override]
        drawn, changes, pushes, push = noise.split([COMMAND_NORMALS, 1, 1, 2], 1)
        state, outputs = self.actuate(state, action)
        targets = torch.cat([outputs["joint_target"][:, None, self._moved], state.sent], 1)
        push = push * chance(pushes, self.dt / self.push_seconds) * (self.push_speed * self._gait.speeds[0])
        pushed = state.replace(qvel=state.qvel + F.pad(push, (0, self.robot.nv - 2)))
        masses = Variation(mass=state.weight.detach().expand(-1, self.robot.mj.nbody))
        after = self.advance(pushed, self._delayed(targets, state) - state.joint_zeros[:, None], masses)
        motion = motion_of(self, after)
        velocity = torch.cat([motion.velocity[:, :2], motion.spin[:, 2:]], 1)
        return after.replace(
            qpos=self._ground.wrapped(after.qpos),
            sent=targets[:, :-1],
            mean_velocity=state.mean_velocity.lerp(velocity, min(self.dt / VELOCITY_LAG, 1)),
            command=self._command(drawn).where(chance(changes, self.dt / self.command_seconds), state.command),
        ).with_extras(motion=motion, swing=self._swing(state))

    def failed(self, state: Fields) -> Tensor:
        """It has tipped by 45 degrees, or sunk by 40% of its height."""
        motion: Motion = state.motion
        return ~((motion.up[:, 2] > 0.7) & (motion.sinking < 0.4))

    def description(self) -> dict[str, Any]:
        mj, morphology = self.scene(), self._morphology
        return self._servos.described(mj) | {
            "default_pos": morphology.qpos[self._places].tolist(),
            "control_period": self.dt,
            "max_command": list(self._gait.speeds),
            "standing_qpos": morphology.qpos.tolist(),
            "hip_height": morphology.height,
            "trunk": mj.body(mj.jnt_bodyid[0]).name,
            "trunk_axes": morphology.axes.tolist(),
            "trunk_centre": morphology.centre.tolist(),
            "feet": [mj.body(leg.body).name for leg in morphology.legs],
            "foot_joints": [mj.joint(mj.body_jntadr[leg.body]).name for leg in morphology.legs],
            "standing_pose": {
                mj.joint(joint).name: angle for joint, angle in enumerate(morphology.qpos[7:].tolist(), 1)
            },
            "velocity_limits": velocity_limits(mj)[self._servos.joints].clip(0, 1e30).tolist(),
            "imu": self._imu and self._imu.described(),
        }

    @observation(noise=0.1, history=3)
    def gyro(self, state: Fields) -> Tensor:
        return state.gyro @ state.gyro.new_tensor(self._morphology.axes)

    @observation(noise=0.03)
    def gravity(self, state: Fields) -> Tensor:
        return state.gravity @ state.gravity.new_tensor(self._morphology.axes)

    @observation(noise=0.015, history=3)
    def joint_pos(self, state: Fields) -> Tensor:
        return (state.joint_pos - state.joint_pos.new_tensor(self._morphology.qpos[self._places]))[:, self._moved]

    @observation(noise=0.7)
    def joint_vel(self, state: Fields) -> Tensor:
        return state.joint_vel[:, self._moved]

    @observation(history=2)
    def last_action(self, state: Fields) -> Tensor:
        return state.last_action

    @observation
    def command(self, state: Fields) -> Tensor:
        return state.command

    @observation
    def clock(self, state: Fields) -> Tensor:
        angle = math.tau * state.phase
        return state.stepping * torch.cat([angle.sin(), angle.cos(), torch.ones_like(angle)], 1)

    @observation(critic_only=True)
    def true_motion(self, state: Fields) -> Tensor:
        motion = motion_of(self, state)
        trunk = [motion.velocity, motion.spin, motion.up[:, :2], motion.sinking[:, None], state.mean_velocity]
        return torch.cat([*trunk, motion.foot_heights, state.joint_vel[:, self._moved]], 1)

    @observation(critic_only=True)
    def physics(self, state: Fields) -> Tensor:
        friction = [state.varied_friction[:, None]] if "friction" in self.vary else []
        return torch.cat([state.delay, state.weight, *friction], 1)

    def warnings_on_scores(self, scores: Mapping[str, Any]) -> list[str]:
        return warnings_on(scores, self.scene())

    def _holders(self) -> list[Any]:
        return [self, Rewards(self), *speed_terms(self.robot.mj, scale=2.0)]

    @functools.cached_property
    def mirror_symmetry(self) -> Symmetry | None:
        if not (sides := self._sides) or self._unequal_joints:
            return None
        mirrors = observation_mirrors(sides, self._sizes["physics"])
        shown = [mirrors[name] for name, term in self.observation_terms.items() for _ in range(term.options.history)]
        return Symmetry(Mirror.joined(shown), sides.joints)

    @property
    def _why_asymmetric(self) -> str:
        if self._unequal_joints:
            return "{} and {} are not alike".format(*self._unequal_joints)
        return str(self._sides_or_why_not)

    @property
    def _sides(self) -> Sides | None:
        return found if isinstance(found := self._sides_or_why_not, Sides) else None

    @functools.cached_property
    def _sides_or_why_not(self) -> Sides | str:
        if not self.symmetric:
            return "you turned symmetry off"
        if self._has_own_code or (self.revision < 3 and type(self) not in (Walk, Biped)):
            return "your own terms or methods may treat left and right differently"
        return find_sides(self.scene(), self._morphology, self._servos.joints[self._moved].tolist(), self._gait.phases)

    @functools.cached_property
    def _unequal_joints(self) -> tuple[str, str] | None:
        if self.revision < 3 or not self._sides:
            return None
        return unequal_joints(self.scene(), self._morphology, self._servos, self._moved, self._sides.joints)

    @property
    def _home_rotation(self) -> np.ndarray:
        return rotation_matrix(torch.tensor(self._morphology.qpos[3:7], device="cpu")).numpy()

    def _swing(self, state: Fields, lead: float = 0) -> Tensor:
        """[n, leg]: how high each foot should be, as a share of the swing height."""
        phase = state.phase + state.phase.new_tensor(self._gait.phases) + lead * self._gait.frequency
        return state.stepping * (math.pi * ((phase - phase.floor()) / self._gait.swing_share).clamp_max(1)).sin()

    def _command(self, normals: Tensor) -> Tensor:
        """[n, COMMAND_NORMALS] -> [n, 3]"""
        sizes, zeros, stands = normals.split(3, 1)
        is_zero = chance(zeros, AXIS_AT_ZERO) | chance(stands, self.standing_share)
        return as_uniform(sizes) * normals.new_tensor(self._gait.speeds) * ~is_zero

    def _delayed(self, targets: Tensor, state: Fields) -> Tensor:
        """[n, age, moved] -> [n, time step, servo]. A time step gets the mean of the targets that act during it."""
        step, constant = self.robot.timestep, targets.new_tensor
        begins = constant(step * np.arange(self._time_steps)[:, None] + self.dt * np.arange(targets.shape[1] - 1))
        waiting = ((state.delay.detach()[:, None] - begins) / step).clamp(0, 1)  # [n, time step, age]
        moved = targets[:, :1] + waiting @ targets.diff(dim=1)
        spread = np.eye(self.robot.nu)[self._moved]
        return moved @ constant(spread) + constant(self._morphology.qpos[self._places] * (1 - spread.sum(0)))


@dataclass(frozen=True, kw_only=True)
class Biped(Walk):
    """The same task, on the packaged biped."""

    packaged = "biped.xml"

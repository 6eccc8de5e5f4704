"""A robot is to follow a motion clip, with only what it senses, under delays, pushes and varied physics."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import AfterValidator
from torch import Tensor

from apg_bench.config.fields import File, NonNegative, OpenRange, Positive, PositiveRange
from apg_bench.paths import PACKAGE
from apg_bench.robots.clips.clip import Reading
from apg_bench.robots.clips.formats import Order, clip_files
from apg_bench.tasks import parts, quaternions
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.curriculum import WhereItFails
from apg_bench.tasks.parts.base import Part
from apg_bench.tasks.parts.sensors import drawn_physics
from apg_bench.tasks.robots.model_task import PackagedTask
from apg_bench.tasks.robots.track.following import ClipContacts, Clips, ClipTargets
from apg_bench.tasks.robots.track.reference import Reference
from apg_bench.tasks.robots.track.rewards import TrackingRewards
from apg_bench.tasks.terms import Fields, observation

MOST_HEADING_ERROR = 0.5  # Radians. The observation is clipped to it, since training seldom sees more.
GHOST_GAP = 0.7  # In the robot's sizes.
BIN_SECONDS = 0.5  # Of the stretches whose failures are counted.
MOST_FAILURES = 0.15  # A run warns beyond this share of its episodes, which have pushes.
# What `algo=auto` is advised to take:
FIRST_STEPS = 2.5e6
STEPS_A_SECOND = 1.25e5  # Of the clips.
MOST_STEPS = 6e7
LEARNING_MICROSECONDS = 30  # What a step costs beside its physics. It turns those steps into `training_seconds`.
LONG_SECONDS = 45  # Clips that last so long get a wider network.


@dataclass(frozen=True, kw_only=True)
class Track(PackagedTask):
    """Each None is worked out from the files."""

    clip: Annotated[File | list[File], AfterValidator(clip_files)] | None  # None is the packaged one.
    clip_seconds: OpenRange | None
    clip_rate: Positive | None
    quaternions: Order | None
    trunk: str | None
    imu: str | None
    stiffness: Positive | dict[str, Positive] | None
    damping: NonNegative | dict[str, NonNegative] | None
    servo_reach: Positive
    max_delay: NonNegative
    push_seconds: Positive
    push_speed: NonNegative  # In the robot's sizes a second.
    weight: PositiveRange
    joint_zero_error: NonNegative
    vary_joints: bool

    packaged, player, remembered = "biped.xml", "track", Clips.remembered
    initial_noise = 0.4  # More would make it fall before it has learned anything.
    _usual_period, _not_from_file = 0.02, ("servo gain",)

    def parts(self) -> list[Part]:
        files = [str(PACKAGE / "assets" / "jump.csv")] if self.clip is None else clip_files(self.clip)
        return [
            parts.FreeRobot(trunk=self.trunk),
            Clips(files, Reading(self.clip_seconds, self.clip_rate, self.quaternions)),
            parts.Attitude(self.imu),
            ClipTargets(self.servo_reach, self.stiffness, self.damping),
            parts.LastAction(),
            parts.Delay(self.max_delay),
            parts.Pushes(lambda: self.push_speed * self.reference.size, self.push_seconds),
            parts.Mass(self.weight),
            *[parts.JointPhysics()] * self.vary_joints,
            parts.Encoders(self.joint_zero_error),
            *([ClipContacts()] if self.collisions == "needed" else []),
            *([parts.TimeStep(self.time_step)] if self.time_step else []),
            TrackingRewards(),
            parts.ActionRate(),
            parts.SpeedLimits(),
        ]

    @property
    def reference(self) -> Reference:
        return self.part(Clips).reference

    def new_curriculum(self) -> WhereItFails:
        def position(states: Tensor) -> Tensor:
            return self._layout.unpack(states)["frame"][:, 0] / len(self.reference)

        return WhereItFails(position, math.ceil(self._seconds / BIN_SECONDS))

    def start(self, n: int, generator: torch.Generator, curriculum: WhereItFails | None = None) -> dict[str, Tensor]:
        return self.start_parts({"frame": self.part(Clips).draw_frames(n, generator, curriculum)}, n, generator)

    # The actor sees how far its sensors are from the clip, and what the clip does next.

    @observation(noise=0.1, history=3)
    def gyro(self, state: Fields) -> Tensor:
        return state.gyro - self.reference.at("qvel", state.frame)[:, 3:6]

    @observation(noise=0.03, history=3)
    def gravity(self, state: Fields) -> Tensor:
        return -quaternions.to_matrix(state.attitude)[:, 2] - self.reference.at("gravity", state.frame)

    @observation(name="heading", noise=0.03)
    def seen_heading(self, state: Fields) -> Tensor:
        error = self.part(Clips).heading_error(quaternions.multiply(state.alignment, state.attitude), state.frame)
        return (2 * error[:, 3] * error[:, 0].sign()).clamp(-MOST_HEADING_ERROR, MOST_HEADING_ERROR)

    @observation(noise=0.015, history=2)
    def joint_pos(self, state: Fields) -> Tensor:
        return state.joint_pos - self.reference.at("qpos", state.frame)[:, self.part(ClipTargets).addresses]

    @observation(noise=0.7)
    def joint_vel(self, state: Fields) -> Tensor:
        return state.joint_vel - self.reference.at("qvel", state.frame)[:, self.part(ClipTargets).dofs]

    @observation(history=1)
    def last_action(self, state: Fields) -> Tensor:
        return state.last_action

    @observation
    def preview(self, state: Fields) -> Tensor:
        return self.reference.at("preview", state.frame)

    @observation(critic_only=True)
    def physics(self, state: Fields) -> Tensor:
        return torch.cat(drawn_physics(state), 1)

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        frame = int(self._layout.unpack(torch.tensor([state]))["frame"])
        self._draw_beside_ghost(np.array(state[: self.robot.nq]), frame, canvas)

    def picture(self, qpos: np.ndarray, frame: int | None, pixels: int) -> np.ndarray:
        """[pixels, pixels, 3] bytes: the robot, beside the ghost of that frame."""
        self._draw_beside_ghost(qpos, frame, canvas := Canvas(pixels))
        return canvas.array()

    def _draw_beside_ghost(self, qpos: np.ndarray, frame: int | None, canvas: Canvas) -> None:
        from apg_bench.robots.drawing import RIGHT

        ghost = None if frame is None else self.reference.qpos[frame].copy()
        if ghost is not None:
            ghost[:2] = qpos[:2] + GHOST_GAP * self.reference.size * RIGHT[:2]
        self._draw_pose(qpos, canvas, ghost=ghost)

    @functools.cached_property
    def _scene(self) -> Any:
        """With room for the ghost, and for a jump."""
        scene = super()._scene
        scene.size, scene.height = 1.15 * self.reference.size, 0.55 * self.reference.bodies[..., 2].max()
        return scene

    @property
    def training_seconds(self) -> float:  # type: ignore[override]
        steps = min(FIRST_STEPS + STEPS_A_SECOND * self._seconds, MOST_STEPS)
        return steps * (self.step_microseconds() + LEARNING_MICROSECONDS) / 1e6

    @property
    def network_width(self) -> int:  # type: ignore[override]
        return 128 if self._seconds < LONG_SECONDS else 256

    @property
    def _seconds(self) -> float:
        return len(self.reference) * self.control_period

    def warnings_on_scores(self, scores: Mapping[str, Any]) -> list[str]:
        if (failures := scores["failure_rate"]) <= MOST_FAILURES:
            return []
        return [
            f"In MuJoCo it loses the clip in {failures:.0%} of its episodes. `apg-bench render` shows where. More "
            "total_steps may mend it, unless that stretch is beyond the robot, or its limbs collide there."
        ]

    def action_meaning(self) -> dict[str, list[float]]:
        servos = self.part(ClipTargets).servos
        return {
            "a servo's gain (env.stiffness) is": servos.stiffness.tolist(),
            "a servo's gain (env.damping) is": servos.damping.tolist(),
        }

    @property
    def lookahead_steps(self) -> int:  # type: ignore[override]
        return round(1 / self.dt)

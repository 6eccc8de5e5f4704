"""The parts that tie a robot to its clips: the frame, the start states, the servos' targets and the contacts."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.physics.model import BALL
from apg_bench.robots import spec_editing
from apg_bench.robots.clips.clip import LONGEST_SECONDS, Reading, load_clip
from apg_bench.robots.servos import tracking_servos
from apg_bench.tasks import quaternions
from apg_bench.tasks.base import uniform
from apg_bench.tasks.curriculum import WhereItFails
from apg_bench.tasks.parts import Contacts, JointPhysics, JointTargets, Part
from apg_bench.tasks.parts.legs import require_joint_motors, trunk_axes
from apg_bench.tasks.robots.track.reference import Reference
from apg_bench.tasks.terms import Fields

FIRST_FRAME_SHARE = 0.05  # Of the starts. They begin anywhere between rest and the clip's speed, as a real robot would.
TURN_SPREAD = 0.04, 0.04, 0.2  # Radians, about the world's axes, by which a start may be off.
JOINT_SPREAD = 0.05
SPEED_SPREAD = 0.2


@dataclass
class Clips(Part):
    """The field `frame` counts through the clips. `alignment` turns the IMU's heading into the clip's."""

    files: list[str]
    reading: Reading

    remembered = "frame", "alignment"

    @functools.cached_property
    def reference(self) -> Reference:
        trunk_axes(self.task)  # It refuses a fixed base.
        require_joint_motors(self.task, mj := self.mj)
        if (mj.jnt_type[1:] <= BALL).any():
            raise self.task.refusal("has a ball joint, and a clip can move only hinges and slides")
        if not set(spec_editing.solid_geoms(mj)) - spec_editing.fixed_geoms(mj):
            raise self.task.refusal("has no collision shapes to stand on")
        period = self.task.control_period
        clips = [load_clip(Path(file), mj, self.task.home_qpos, period, self.reading) for file in self.files]
        if (seconds := period * sum(len(clip.qpos) - 1 for clip in clips)) > LONGEST_SECONDS:
            raise UserError(f"env.clip: the clips last {seconds:,.0f} s together, and {LONGEST_SECONDS:,} is the most")
        return Reference(clips, mj, self.task.home_qpos, period)

    def draw_frames(self, n: int, generator: torch.Generator, curriculum: WhereItFails | None) -> Tensor:
        """[n, 1]. An episode needs one frame to go to."""
        reference = self.reference
        positions = curriculum.draw(n, generator) if curriculum else uniform(0, 1, (n,), generator)
        frames = (positions[:, None] * len(reference)).floor().clamp_max(len(reference) - 1)
        frames = frames.minimum(reference.at("last", frames)[:, None] - 1)
        firsts = frames.new_tensor(reference.firsts)[torch.randint(len(reference.firsts), (n, 1), generator=generator)]
        return firsts.where(uniform(0, 1, (n, 1), generator) < FIRST_FRAME_SHARE, frames)

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        """Near the clip, at the task's `frame`."""
        reference, frame, n = self.reference, state.frame, len(state.frame)
        qpos, qvel = reference.at("qpos", frame), reference.at("qvel", frame)
        turn = quaternions.from_rotation_vector(uniform(-1, 1, (n, 3), generator) * qpos.new_tensor(TURN_SPREAD))
        qpos[:, :2], qpos[:, 3:7] = 0, quaternions.multiply(turn, qpos[:, 3:7])
        qpos[:, 2] += reference.at("sunk", frame)
        qpos[:, 7:] += uniform(-JOINT_SPREAD, JOINT_SPREAD, qpos[:, 7:].shape, generator)
        qvel[:, :3] = quaternions.rotate(turn, qvel[:, :3])
        is_first = torch.isin(frame, frame.new_tensor(reference.firsts))
        qvel *= uniform(-0.2, 1.5, (n, 1), generator).clamp(0, 1).where(is_first, 1)  # Often just 0 or 1.
        qvel += uniform(-SPEED_SPREAD, SPEED_SPREAD, qvel.shape, generator)
        return {"qpos": qpos, "qvel": qvel, "alignment": qpos.new_tensor([1, 0, 0, 0]).repeat(n, 1)}

    def first_memory(self, sensed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        heading = self.heading_error(sensed["attitude"], sensed["frame"])
        return {"frame": sensed["frame"], "alignment": quaternions.conjugate(heading)}

    def heading_error(self, attitude: Tensor, frame: Tensor) -> Tensor:
        """[n, 4]: the turn about the vertical that takes the clip's trunk nearest to this attitude."""
        wanted = self.reference.at("qpos", frame)[:, 3:7]
        return quaternions.heading(quaternions.multiply(attitude, quaternions.conjugate(wanted)))

    def actuate(self, state: Fields, action: Tensor, outputs: dict[str, Tensor]) -> Fields:
        return state.replace(frame=(state.frame + 1).minimum(self.reference.at("last", state.frame)[:, None]))

    def truncated(self, state: Fields) -> Tensor:
        return state.frame[:, 0] >= self.reference.at("last", state.frame)

    def description(self) -> dict[str, Any]:
        mj, reference = self.mj, self.reference
        clips = [
            {"name": clip.name, "first_frame": int(first), "begins": clip.begins, "qpos": clip.qpos.round(5).tolist()}
            for clip, first in zip(reference.clips, reference.firsts, strict=True)
        ]
        return {"clips": clips, "clip_joint_names": [mj.joint(joint).name for joint in range(1, mj.njnt)]}

    def findings(self) -> list[str]:
        return [clip.finding for clip in self.reference.clips]

    def approximations(self) -> list[str]:
        return [text for clip in self.reference.clips for text in clip.warnings]


class ClipTargets(JointTargets):
    """An action moves the targets from the clip's pose, and not from the home pose. List it after `Clips`."""

    needs = ("Clips",)

    @functools.cached_property
    def servos(self) -> spec_editing.Servos:
        size = self.task.part(Clips).reference.size
        return tracking_servos(
            self.mj, size, self.stiffness, self.damping, self.task.revision, self.task.has_part(JointPhysics)
        )

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {}

    def centre(self, state: Fields, like: Tensor) -> Tensor:
        """It leads the clip by the time that a servo lags."""
        reference, lag = self.task.part(Clips).reference, self.servos.damping / self.servos.stiffness
        speeds = reference.at("qvel", state.frame)[:, self.dofs] * like.new_tensor(lag)
        return reference.at("qpos", state.frame)[:, self.addresses] + speeds


class ClipContacts(Contacts):
    """In training only the bodies that touch the floor in the clips do so."""

    needs = ("Clips",)

    def couples(self) -> list[tuple[set[int], set[int]]]:
        mj, reference = self.mj, self.task.part(Clips).reference
        touching = {geom for geom in reference.poses.geoms if mj.geom_bodyid[geom] in reference.on_floor}
        return [(touching, spec_editing.fixed_geoms(mj))]

    def findings(self) -> list[str]:
        names = [self.mj.body(body).name for body in sorted(self.task.part(Clips).reference.on_floor)]
        return [f"In training, these touch the floor: {', '.join(names)} (env.collisions)."]

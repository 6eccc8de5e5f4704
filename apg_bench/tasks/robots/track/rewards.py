"""How near the robot is to its clip, apart from its drift in place and heading."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.spatial import cross, norm, rotation_matrix, times
from apg_bench.tasks.parts import Part
from apg_bench.tasks.parts.base import closeness
from apg_bench.tasks.robots.track.following import Clips
from apg_bench.tasks.terms import Fields, metric, observation, reward

LOST_HEIGHT = 0.19  # Of the robot's size. It has lost the clip when a body is so much too high or too low,
LOST_TILT = 0.8  # or when the ways down, as unit vectors in the trunk's frame, are so far apart.


class Errors(NamedTuple):
    """The robot's values minus the clip's, with the robot turned to the clip's heading. Lengths are in robot sizes."""

    bodies: Tensor  # [n, body, 3]
    ends: Tensor  # [n, limb, 3]
    end_velocities: Tensor  # [n, limb, 3]
    velocity: Tensor  # [n, 3], of the trunk.
    angular_velocity: Tensor  # [n, 3]
    tilt: Tensor  # [n, 3]
    heading: Tensor  # [n]: 2 sin(angle / 2), which is nearly the angle.
    joints: Tensor  # [n, joint]


class TrackingRewards(Part):
    """Terms can read `after.errors`."""

    needs = ("Clips",)

    def errors(self, state: Fields) -> Errors:
        clips, robot, qpos, qvel, frame = self.task.part(Clips), state.robot, state.qpos, state.qvel, state.frame
        reference, heading = clips.reference, clips.heading_error(qpos[:, 3:7], frame)
        turn, origin = rotation_matrix(heading), qpos[:, None, :3] * qpos.new_tensor([1, 1, 0])
        limbs = [("body", end.body) for end in reference.limb_ends]
        arms = times(robot.rotation(limbs), qpos.new_tensor(np.array([end.point for end in reference.limb_ends])))
        bodies = robot.position([("body", int(body)) for body in reference.poses.bodies]) - origin
        end_velocities = robot.velocity(limbs) + cross(robot.angular_velocity(limbs), arms)
        wanted = reference.at("qvel", frame)
        return Errors(
            (bodies @ turn - reference.at("bodies", frame)) / reference.size,
            ((robot.position(limbs) + arms - origin) @ turn - reference.at("ends", frame)) / reference.size,
            (end_velocities @ turn - reference.at("end_velocities", frame)) / reference.size,
            (times(turn.mT, qvel[:, :3]) - wanted[:, :3]) / reference.size,
            qvel[:, 3:6] - wanted[:, 3:6],
            -rotation_matrix(qpos[:, 3:7])[:, 2] - reference.at("gravity", frame),
            2 * heading[:, 3] * heading[:, 0].sign(),
            qpos[:, 7:] - reference.at("qpos", frame)[:, 7:],
        )

    def after_physics(self, state: Fields, noise: Tensor) -> Fields:
        return state.with_extras(errors=self.errors(state))

    def failed(self, state: Fields) -> Tensor:
        errors = state.errors
        return ~((errors.bodies[..., 2].abs().amax(1) < LOST_HEIGHT) & (norm(errors.tilt) < LOST_TILT))

    def description(self) -> dict[str, float]:
        return {"lost_height": LOST_HEIGHT * self.task.part(Clips).reference.size, "lost_tilt": LOST_TILT}

    @reward
    def bodies(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.bodies.square().sum(2).mean(1), 0.06)

    @reward
    def limb_ends(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.ends.square().sum(2), 0.08).mean(1)

    @reward
    def limb_velocities(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.end_velocities.square().sum(2), 0.8).mean(1)

    @reward
    def joints(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.joints.square().mean(1), 0.25)

    @reward
    def velocity(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.velocity.square().sum(1), 0.4)

    @reward
    def angular_velocity(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.angular_velocity.square().sum(1), 2.0)

    @reward
    def tilt(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.tilt.square().sum(1), 0.25)

    @reward
    def heading(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.errors.heading.square(), 0.5)

    @reward
    def clearance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """It keeps the limbs apart, since in training they would pass through each other."""
        rows = self.task.part(Clips).reference.at("shortfalls", after.frame)
        shortfalls = (rows[..., 0] + (rows[..., 1:] * after.qpos[:, None, 7:]).sum(2)).relu()
        return (closeness(shortfalls.square(), 0.03) - 1).sum(1)

    @metric
    def body_error(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The bodies' mean distance from the clip's, in metres."""
        return norm(after.errors.bodies).mean(1) * self.task.part(Clips).reference.size

    @observation(critic_only=True)
    def true_errors(self, state: Fields) -> Tensor:
        errors, reference = self.errors(state), self.task.part(Clips).reference
        axes = rotation_matrix(reference.at("qpos", state.frame)[:, 3:7])  # So that the clip's heading does not count.
        vectors = torch.cat([errors.velocity[:, None], errors.ends, errors.end_velocities], 1) @ axes
        return torch.cat([vectors.flatten(1), errors.angular_velocity, errors.tilt, errors.bodies[:, 0, 2:]], 1)

"""A legged robot, worked out from its file."""

import functools
import math
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from apg_bench.config.fields import Fraction, NonNegative, Number, Positive
from apg_bench.errors import UserError
from apg_bench.physics.spatial import cross, norm, quaternion_product, rotation_matrix, times
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.legged.gait import MOST_PACE, USABLE_SPEED, Gait, gait_of, pace_of, within_limits
from apg_bench.robots.legged.ground import Ground
from apg_bench.robots.legged.morphology import (
    Given,
    Morphology,
    find_morphology,
    find_morphology_of_revision_2,
    stuck_feet,
)
from apg_bench.robots.legged.orientation import Direction, spelled
from apg_bench.robots.meshes import some_of
from apg_bench.robots.robot import keyframe_of
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts.free_robot import FreeRobot
from apg_bench.tasks.terms import Fields


class Motion(NamedTuple):
    """The trunk's vectors are [n, 3], in its axes forward, left and up."""

    velocity: Tensor
    angular_velocity: Tensor
    up: Tensor
    sinking: Tensor  # [n]: below its standing height, as a share of the hips' height.
    feet: Tensor  # [n, leg, 3], from the trunk and in its axes.
    toes: Tensor  # [n, leg, 3]: where each foot points, likewise.
    foot_heights: Tensor  # [n, leg], above standing.
    foot_speeds: Tensor  # [n, leg], along the ground.
    slip_speeds: Tensor  # [n, leg]: of the foot's lowest point. That is zero while a round foot rolls.


@dataclass(kw_only=True)
class Legs(FreeRobot):
    """Stands the robot on a floor, and gives the terms `after.motion`. The arguments are the keys of `env=walk`."""

    keyframe: str | None = None  # None is the task's.
    pose: dict[str, Number] = field(default_factory=dict)
    feet: list[str] | None = None
    forward: Direction | None = None
    up: Direction | None = None
    phases: list[Fraction] | None = None
    frequency: Positive | None = None
    swing_height: Positive | None = None
    speeds: tuple[NonNegative, NonNegative, NonNegative] | None = None
    roughness: NonNegative = 0
    slope: Annotated[Number, Field(ge=0, le=30)] = 0

    @functools.cached_property
    def morphology(self) -> Morphology:
        return self._morphology_of(self.mj)

    @functools.cached_property
    def ground(self) -> Ground:
        return Ground(self.morphology.floor, self.morphology.height, self.roughness, self.slope)

    @functools.cached_property
    def unlimited_gait(self) -> Gait:
        if self.phases and len(self.phases) != len(self.morphology.legs):
            raise UserError(f"env.phases={self.phases}: the robot has {len(self.morphology.legs)} feet")
        return gait_of(self.mj, self.morphology)._replace(**self._given_gait)

    @functools.cached_property
    def gait(self) -> Gait:
        """Within the joints' velocity limits."""
        mj, given = self.mj, set(self._given_gait)
        pace = pace_of(mj, self.morphology, self.unlimited_gait)
        if self.task.revision > 2 and pace > MOST_PACE and not {"frequency", "speeds"} <= given:
            limits = velocity_limits(mj)
            slowest = min(self.joints, key=limits.__getitem__)
            raise self.task.refusal(
                f"is too slow to walk: a gait needs {pace * USABLE_SPEED:.0f} times its joints' velocity limits, of "
                f"which {mj.joint(slowest).name} has {limits[slowest]:g}. Correct them in the file, or set "
                "env.frequency and env.speeds"
            )
        return within_limits(self.unlimited_gait, given, pace)

    @property
    def joints(self) -> list[int]:
        return [joint for leg in self.morphology.legs for joint in leg.joints]

    @property
    def usual_speed(self) -> float:
        return max(*self.gait.speeds[:2], 0.1)

    @property
    def weight(self) -> float:
        """In newtons."""
        mj = self.mj
        return float(mj.body_subtreemass[mj.jnt_bodyid[0]] * -mj.opt.gravity[2])

    @functools.cached_property
    def standing_feet(self) -> np.ndarray:
        """[leg, 3], in the trunk's frame."""
        return self.morphology.feet @ rotation_matrix(torch.tensor(self.morphology.qpos[3:7], device="cpu")).numpy()

    def for_training(self, spec: Any) -> None:
        if not self.ground.is_flat:
            self.ground.build(spec, self.task.revision)

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        """Standing, just above the ground, with any heading."""

        def spread(size: float, *shape: int) -> Tensor:
            return uniform(-size, size, (len(state.qpos), *shape), generator)

        xy, heading = spread(0 if self.ground.is_flat else self.ground.period / 2, 2), spread(math.pi / 2, 1)
        home, zero = xy.new_tensor(self.morphology.qpos).expand(len(xy), -1), torch.zeros_like(heading)
        turn = quaternion_product(torch.cat([heading.cos(), zero, zero, heading.sin()], 1), home[:, 3:7])
        feet = xy[:, None] + (home.new_tensor(self.standing_feet) @ rotation_matrix(turn).mT)[..., :2]
        lift = self.ground.height(feet).amax(1, keepdim=True) - self.morphology.floor + 0.02 * self.morphology.height
        joints = home[:, 7:] + spread(0.03, home.shape[1] - 7)
        return {"qpos": torch.cat([xy, home[:, 2:3] + lift, turn, joints], 1), "qvel": spread(0.1, home.shape[1] - 1)}

    def after_physics(self, state: Fields, noise: Tensor) -> Fields:
        return state.replace(qpos=self.ground.wrapped(state.qpos)).with_extras(motion=self.motion(state))

    def motion(self, state: Fields) -> Motion:
        body, robot, constant, qpos = self.morphology, state.robot, state.qpos.new_tensor, state.qpos
        axes, names = rotation_matrix(qpos[:, 3:7]) @ constant(body.axes), [("body", leg.body) for leg in body.legs]
        turns, turning = robot.rotation(names), robot.angular_velocity(names)
        arms = times(turns, constant(np.array([leg.point for leg in body.legs])))
        feet, velocities = robot.position(names) + arms, robot.velocity(names) + cross(turning, arms)
        rolling = cross(turning, constant(body.feet * [0, 0, -1]))
        centre, angular_velocity = body.centre @ body.axes, state.qvel[:, 3:6] @ constant(body.axes)
        height = qpos[:, 2] + axes[:, 2] @ constant(centre) - self.ground.height(feet[..., :2]).mean(1)
        return Motion(
            times(axes.mT, state.qvel[:, :3]) + cross(angular_velocity, constant(centre)),
            angular_velocity,
            axes[:, 2],
            (float(body.qpos[2] + centre[2] - body.floor) - height) / body.height,
            (feet - qpos[:, None, :3]) @ axes,
            times(turns, constant(body.toes)) @ axes,
            feet[..., 2] - self.ground.height(feet[..., :2]) - constant(body.feet[:, 2]),
            norm(velocities[..., :2]),
            norm((velocities + rolling)[..., :2]),
        )

    def description(self) -> dict[str, Any]:
        mj, body = self.mj, self.morphology
        return {
            "standing_qpos": body.qpos.tolist(),
            "standing_pose": {mj.joint(joint).name: angle for joint, angle in enumerate(body.qpos[7:].tolist(), 1)},
            "hip_height": body.height,
            "trunk_centre": body.centre.tolist(),
            "feet": [mj.body(leg.body).name for leg in body.legs],
            "foot_joints": [mj.joint(mj.body_jntadr[leg.body]).name for leg in body.legs],
        }

    def findings(self) -> list[str]:
        mj, body = self.mj, self.morphology
        trunk, (forward, _, up) = mj.body(mj.jnt_bodyid[0]), map(spelled, body.axes.T)
        is_bent = body.is_bent and not stuck_feet(mj, body, self.gait.swing_height)
        bent = ", on legs that were bent from the file's pose" if is_bent else ""
        return [
            f"The trunk is {trunk.name} (env.trunk), and the robot weighs {trunk.subtreemass[0]:.1f} kg.",
            f"The feet are {', '.join(mj.body(leg.body).name for leg in body.legs)} (env.feet).",
            f"It stands with its hips {body.height:.2f} m up{bent} (env.keyframe, env.pose).",
            f"In the trunk's frame, up is {up} (env.up){f', {body.up_remark}' * bool(body.up_remark)}, "
            f"and it faces {forward} (env.forward){f', {body.facing}' * bool(body.facing)}.",
        ]

    def approximations(self) -> list[str]:
        wheels = [self.mj.joint(joint).name for joint in self.morphology.wheels]
        return [f"It walks on its wheels, whose joints are held still: {some_of(wheels)}."] if wheels else []

    @property
    def _given_gait(self) -> dict[str, Any]:
        return {key: own for key in ("frequency", "swing_height", "phases", "speeds") if (own := getattr(self, key))}

    def _resting_pose(self, spec: Any, reference: np.ndarray) -> np.ndarray:
        return self._morphology_of(spec.compile()).qpos if self.task.revision > 2 else reference

    def _morphology_of(self, mj: Any) -> Morphology:
        require_joint_motors(self.task, mj)
        keyframe = self.keyframe or getattr(self.task, "keyframe", None)
        find = find_morphology if self.task.revision > 2 else find_morphology_of_revision_2
        with self.task.refusing():
            return find(mj, keyframe_of(mj, keyframe)[0], Given(self.feet, self.pose, keyframe, self.forward, self.up))


def require_joint_motors(task: Any, mj: Any) -> None:
    joints = Actuators(mj).joints.tolist()
    for number in [number for number, joint in enumerate(joints) if joint < 0 or joint in joints[:number]]:
        raise task.refusal(
            f"has an actuator, {mj.actuator(number).name or number}, that does not drive a hinge or slide of its own. "
            "Remove it from the file, or use env=locomotion, or a ModelTask without Legs and JointTargets"
        )


def trunk_axes(task: Any) -> np.ndarray:
    """[3, 3]: its columns are forward, left and up, in the frame of the body with the first free joint."""
    if not task.has_free_trunk:
        raise task.refusal("has a fixed base, or a loose thing before the robot, and a part needs a free trunk first")
    return task.part(Legs).morphology.axes if task.has_part(Legs) else np.eye(3)

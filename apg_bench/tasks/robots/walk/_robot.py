"""What `env=walk` works out from the file, and the keys that override it."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field

from apg_bench.config.fields import Fraction, NonNegative, Number, Positive
from apg_bench.errors import UserError
from apg_bench.robots import files
from apg_bench.robots._fitting import on_its_legs, with_floor, with_servos
from apg_bench.robots.robot import Robot
from apg_bench.tasks.robots import _surgery as surgery
from apg_bench.tasks.robots._actions import Actuators
from apg_bench.tasks.robots._controlled import Fitted
from apg_bench.tasks.robots.walk._anatomy import Anatomy, Knee, find_anatomy, knees, lifts, likely_contacts
from apg_bench.tasks.robots.walk._gait import Gait, gait_of, servos_of
from apg_bench.tasks.robots.walk._ground import Ground, cleared
from apg_bench.tasks.robots.walk._trunk import keep_robot


@dataclass(frozen=True, kw_only=True)
class LeggedRobot(Fitted):
    """Each None is worked out."""

    trunk: str | None  # A body.
    keyframe: str | None
    pose: dict[str, Number]  # Joints' standing angles.
    feet: list[str] | None  # Bodies.
    phases: list[Fraction] | None  # Of each foot, in strides.
    frequency: Positive | None
    swing_height: Positive | None
    speeds: tuple[NonNegative, NonNegative, NonNegative] | None  # Forward, sideways and turning.
    stiffness: Positive | None
    damping: NonNegative | None
    roughness: NonNegative
    slope: Annotated[Number, Field(ge=0, le=30)]

    packaged, _usual_period = "quadruped.xml", 0.02

    def findings(self) -> list[str]:
        mj, anatomy, gait, servos = self.scene(), self._anatomy, self._gait, self._servos
        feet = ", ".join(mj.body(leg.body).name for leg in anatomy.legs)
        held, trunk = len(servos.joints) - len(self._moved), mj.body(mj.jnt_bodyid[0])
        gains = (f"{min(each):g} to {max(each):g}" if np.ptp(each) else f"{each[0]:g}" for each in servos[1:3])
        return [
            f"The trunk is {trunk.name} (env.trunk), and the robot weighs {trunk.subtreemass[0]:.1f} kg.",
            f"The feet are {feet} (env.feet)." + f" {held} joints outside the legs hold their pose." * bool(held),
            f"It stands with its hips {anatomy.height:.2f} m up"
            + (", on legs that were bent from the file's pose" if anatomy.is_bent else "")
            + " (env.keyframe, env.pose).",
            f"It takes {gait.frequency:g} strides a second (env.frequency), in phases {gait.phases} (env.phases), "
            f"and lifts its feet {gait.swing_height:g} m (env.swing_height).",
            "Its servos' stiffness is {} (env.stiffness), and their damping {} (env.damping).".format(*gains),
            "Commands go up to {:g} m/s forwards, {:g} m/s sideways and {:g} rad/s (env.speeds).".format(*gait.speeds),
        ]

    def _complete(self, spec: Any) -> list[str]:
        surgery.name_parts(spec)
        if not spec.joints:
            raise self._refuse("has no joints")
        try:
            changes = keep_robot(spec, self.trunk)
        except UserError as error:
            raise self._refuse(str(error)) from None
        if files._is_urdf(self.path):
            changes += on_its_legs(spec)
            changes += surgery.exclude_overlaps(spec, spec.keys[-1].qpos)
            spec.delete(spec.keys[-1])  # It has the joints within their limits, which hides that the legs are straight.
            return changes
        return changes + with_floor(spec) + cleared(spec) + ([] if spec.actuators else [with_servos(spec)])

    def _for_training(self, spec: Any) -> None:
        mj, soles = self.scene(), {geom for leg in self._anatomy.legs for geom in leg.geoms}
        surgery.replace_actuators(spec, self._servos)
        if self.collisions == "needed":
            surgery.keep_contacts(spec, (soles, surgery.fixed_geoms(mj)), *likely_contacts(mj, self._anatomy))
        if not self._ground.is_flat:
            self._ground.build(spec)

    @functools.cached_property
    def _anatomy(self) -> Anatomy:
        mj = self.scene()
        joints = Actuators(mj).joints
        if (joints < 0).any() or len(set(joints)) < len(joints):
            raise self._refuse("has an actuator that does not drive a hinge or slide of its own; use env=locomotion")
        try:
            start = Robot(mj).keyframe(self.keyframe)[0]
            return find_anatomy(mj, start, self.feet, self.pose, has_pose=bool(self.keyframe))
        except UserError as error:
            raise self._refuse(str(error).removeprefix("the model ")) from None

    @functools.cached_property
    def _knees(self) -> list[Knee]:
        return knees(self.scene(), self._anatomy)

    @functools.cached_property
    def _gait(self) -> Gait:
        if self.phases and len(self.phases) != len(self._anatomy.legs):
            raise UserError(f"env.phases={self.phases}: the robot has {len(self._anatomy.legs)} feet")
        given = {key: getattr(self, key) for key in ("frequency", "swing_height", "phases", "speeds")}
        return gait_of(self.scene(), self._anatomy)._replace(**{key: own for key, own in given.items() if own})

    @functools.cached_property
    def _servos(self) -> surgery.Servos:
        return servos_of(self.scene(), self._anatomy, self.stiffness, self.damping)

    @functools.cached_property
    def _ground(self) -> Ground:
        return Ground(self._anatomy.floor, self._anatomy.height, self.roughness, self.slope)

    @functools.cached_property
    def _scene(self) -> Any:
        scene = super()._scene
        scene._ground = lambda places: self._ground.height(torch.from_numpy(places)).numpy()
        return scene

    @functools.cached_property
    def _moved(self) -> list[int]:
        """The servos that the policy moves."""
        in_legs = {joint for leg in self._anatomy.legs for joint in leg.joints}
        return [number for number, joint in enumerate(self._servos.joints) if joint in in_legs]

    @functools.cached_property
    def _places(self) -> list[int]:
        """Each servo's in qpos."""
        return self.scene().jnt_qposadr[self._servos.joints].tolist()

    @functools.cached_property
    def _lifts(self) -> np.ndarray:
        """[leg, servo]: the change of the targets that raises each foot to its swing height."""
        return lifts(self.scene(), self._anatomy, self._gait.swing_height)[:, self._places]

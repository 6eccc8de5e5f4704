"""What `env=walk` works out from the file, and the keys that override it."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field

from apg_bench.config.fields import Fraction, NonNegative, Number, Positive
from apg_bench.errors import UserError
from apg_bench.robots import files, spec_editing
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.completion import on_its_legs, with_floor, with_servos
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.legged.gait import (
    MOST_PACE,
    USABLE_SPEED,
    Gait,
    gait_of,
    pace_of,
    servos_of,
    unstable_servos,
    within_limits,
)
from apg_bench.robots.legged.ground import Ground, cleared, levelled
from apg_bench.robots.legged.imu import Imu, find_imu
from apg_bench.robots.legged.morphology import (
    Given,
    Knee,
    Morphology,
    find_morphology,
    find_morphology_of_revision_2,
    knees,
    lifts,
    likely_contacts,
    standing_torques,
    stuck_feet,
)
from apg_bench.robots.legged.orientation import Direction, spelled
from apg_bench.robots.legged.trunk import keep_robot
from apg_bench.robots.meshes import some_of
from apg_bench.robots.robot import Robot
from apg_bench.tasks.robots.controlled import Fitted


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
    stiffness: Positive | dict[str, Positive] | None  # For all joints, or by their names.
    damping: NonNegative | dict[str, NonNegative] | None
    roughness: NonNegative
    slope: Annotated[Number, Field(ge=0, le=30)]
    forward: Direction | None = None  # In the trunk's frame.
    up: Direction | None = None
    imu: str | None = None  # A site or a body.

    packaged, _usual_period = "quadruped.xml", 0.02
    _not_from_file = ("servo gain",)

    def findings(self) -> list[str]:
        mj, morphology, gait, servos = self.scene(), self._morphology, self._gait, self._servos
        feet = ", ".join(mj.body(leg.body).name for leg in morphology.legs)
        held, trunk = len(servos.joints) - len(self._moved), mj.body(mj.jnt_bodyid[0])
        gains = (f"{min(each):g} to {max(each):g}" if np.ptp(each) else f"{each[0]:g}" for each in servos[1:3])
        forward, _, up = map(spelled, morphology.axes.T)
        is_slowed = self._gait != self._unlimited_gait
        return [
            f"The trunk is {trunk.name} (env.trunk), and the robot weighs {trunk.subtreemass[0]:.1f} kg.",
            f"The feet are {feet} (env.feet)." + f" {held} joints outside the legs hold their pose." * bool(held),
            f"It stands with its hips {morphology.height:.2f} m up"
            + (", on legs that were bent from the file's pose" if morphology.is_bent and not self._stuck_feet else "")
            + " (env.keyframe, env.pose).",
            f"It takes {gait.frequency:g} strides a second (env.frequency), in phases {gait.phases} (env.phases), "
            f"and lifts its feet {gait.swing_height:g} m (env.swing_height)."
            + " Its joints' velocity limits slow it down."
            * is_slowed,
            "Its servos' stiffness is {} (env.stiffness), and their damping {} (env.damping).".format(*gains),
            "Commands go up to {:g} m/s forwards, {:g} m/s sideways and {:g} rad/s (env.speeds).".format(*gait.speeds),
            f"In the trunk's frame, up is {up} (env.up)"
            + f", {morphology.up_remark}" * bool(morphology.up_remark)
            + f", and it faces {forward} (env.forward)"
            + f", {morphology.facing}" * bool(morphology.facing)
            + ".",
            *([self._imu.finding()] if self._imu else []),
        ]

    def approximations(self) -> list[str]:
        mj, notes = self.scene(), []
        if wheels := [mj.joint(joint).name for joint in self._morphology.wheels]:
            notes.append(f"It walks on its wheels, whose joints are held still: {some_of(wheels)}.")
        if mj.na or mj.actuator_delay.any():
            notes.append("The servos that replace its actuators leave out their filters and delays; see env.max_delay.")
        if (pace := pace_of(mj, self._morphology, self._gait)) > 1 / USABLE_SPEED:
            notes.append(
                f"The gait needs {pace * USABLE_SPEED:.1f} times a joint's velocity limit; lower env.frequency, "
                "env.swing_height or env.speeds."
            )
        if shaking := unstable_servos(mj, self._morphology, self._servos):
            notes.append(
                f"The gains of {some_of(shaking)} are too high for a servo loop at the file's time step, as in "
                "play.py. Lower env.stiffness or env.damping, or give the joints their motors' armature."
            )
        if self._stuck_feet:
            notes.append(
                f"The legs cannot lift {some_of(self._stuck_feet)} straight up by even half of env.swing_height. Check "
                "the joints' ranges and couplings, or give a more bent stance in env.pose."
            )
        joints, limits = self._servos.joints, self._servos.limits
        notes += spec_editing.too_weak(mj, joints, standing_torques(mj, self._morphology, joints), limits, "the stance")
        return [*super().approximations(), *notes]

    def action_meaning(self) -> dict[str, list[float]]:
        return {
            "a servo's gain (env.stiffness) is": self._servos.stiffness.tolist(),
            "a servo's gain (env.damping) is": self._servos.damping.tolist(),
            "a standing angle (env.pose) is": self._morphology.qpos[self._places].tolist(),
            "the pace (env.frequency) is": [float(self._gait.frequency)],
            "a part of env.forward is": self._morphology.axes[:, 0].tolist(),
        }

    def _other_findings(self, today: Any) -> list[str]:
        then, now = self._morphology, today._morphology
        if len(then.legs) != len(now.legs):
            return [f"it has {len(then.legs)} legs, and not {len(now.legs)}"]
        turn = f"it faces {spelled(then.axes[:, 0])}, and not {spelled(now.axes[:, 0])}"
        found = [turn] * (not np.allclose(then.axes, now.axes, atol=0.05))
        return found + ["it stands in another pose"] * (not np.allclose(then.qpos[7:], now.qpos[7:], atol=0.02))

    def _complete(self, spec: Any) -> list[str]:
        spec_editing.name_parts(spec)
        try:
            changes = keep_robot(spec, self.trunk, self.revision)
        except UserError as error:
            raise self._refuse(str(error)) from None
        if files.is_urdf(self.path):
            changes += on_its_legs(spec, self.revision)
            resting = np.array(spec.keys[-1].qpos)
            # That keyframe clips the joints to their ranges, so straight legs would pass for a bent standing pose.
            spec.delete(spec.keys[-1])
            resting = self._morphology_of(spec.compile()).qpos if self.revision > 2 else resting
            return changes + spec_editing.exclude_overlaps(spec, resting)
        changes += with_floor(spec, self.revision) + cleared(spec) + (levelled(spec) if self.revision > 2 else [])
        return changes + ([] if spec.actuators else [with_servos(spec, self.revision)])

    def _for_training(self, spec: Any) -> None:
        mj, soles = self.scene(), {geom for leg in self._morphology.legs for geom in leg.geoms}
        replace = spec_editing.replace_actuators if self.revision > 2 else spec_editing.replace_actuators_of_revision_2
        replace(spec, self._servos)
        if self.collisions == "needed":
            spec_editing.keep_contacts(
                spec, (soles, spec_editing.fixed_geoms(mj)), *likely_contacts(mj, self._morphology)
            )
        if not self._ground.is_flat:
            self._ground.build(spec, self.revision)

    @functools.cached_property
    def _morphology(self) -> Morphology:
        return self._morphology_of(self.scene())

    def _morphology_of(self, mj: Any) -> Morphology:
        joints = Actuators(mj).joints
        if (joints < 0).any() or len(set(joints)) < len(joints):
            raise self._refuse("has an actuator that does not drive a hinge or slide of its own; use env=locomotion")
        find = find_morphology if self.revision > 2 else find_morphology_of_revision_2
        try:
            given = Given(self.feet, self.pose, self.keyframe, self.forward, self.up)
            return find(mj, Robot(mj).keyframe(self.keyframe)[0], given)
        except UserError as error:
            raise self._refuse(str(error).removeprefix("the model ")) from None

    @functools.cached_property
    def _imu(self) -> Imu | None:
        try:
            return find_imu(self.scene(), self._morphology, self.imu)
        except UserError as error:
            raise self._refuse(str(error)) from None

    @functools.cached_property
    def _knees(self) -> list[Knee]:
        return knees(self.scene(), self._morphology)

    @functools.cached_property
    def _stuck_feet(self) -> list[str]:
        return stuck_feet(self.scene(), self._morphology, self._gait.swing_height) if self.revision > 2 else []

    @functools.cached_property
    def _gait(self) -> Gait:
        mj, gait, given = self.scene(), self._unlimited_gait, set(self._given_gait)
        pace = pace_of(mj, self._morphology, gait)
        if self.revision > 2 and pace > MOST_PACE and not {"frequency", "speeds"} <= given:
            limits = velocity_limits(mj)
            slowest = min((joint for leg in self._morphology.legs for joint in leg.joints), key=limits.__getitem__)
            raise self._refuse(
                f"is too slow to walk: a gait needs {pace * USABLE_SPEED:.0f} times its joints' velocity limits, of "
                f"which {mj.joint(slowest).name} has {limits[slowest]:g}. Correct them in the file, or set "
                "env.frequency and env.speeds"
            )
        return within_limits(gait, given, pace)

    @functools.cached_property
    def _unlimited_gait(self) -> Gait:
        if self.phases and len(self.phases) != len(self._morphology.legs):
            raise UserError(f"env.phases={self.phases}: the robot has {len(self._morphology.legs)} feet")
        return gait_of(self.scene(), self._morphology)._replace(**self._given_gait)

    @property
    def _given_gait(self) -> dict[str, Any]:
        return {key: own for key in ("frequency", "swing_height", "phases", "speeds") if (own := getattr(self, key))}

    @functools.cached_property
    def _servos(self) -> spec_editing.Servos:
        return servos_of(self.scene(), self._morphology, self.stiffness, self.damping, self.revision)

    @functools.cached_property
    def _ground(self) -> Ground:
        return Ground(self._morphology.floor, self._morphology.height, self.roughness, self.slope)

    @functools.cached_property
    def _scene(self) -> Any:
        scene = super()._scene
        scene.ground_height = lambda places: self._ground.height(torch.from_numpy(places)).numpy()
        return scene

    @functools.cached_property
    def _moved(self) -> list[int]:
        """The servos that the policy moves."""
        in_legs = {joint for leg in self._morphology.legs for joint in leg.joints}
        return [number for number, joint in enumerate(self._servos.joints) if joint in in_legs]

    @functools.cached_property
    def _places(self) -> list[int]:
        """Each servo's in qpos."""
        return self.scene().jnt_qposadr[self._servos.joints].tolist()

    @functools.cached_property
    def _lifts(self) -> np.ndarray:
        """[leg, servo]: the change of the targets that raises each foot to its swing height."""
        return lifts(self.scene(), self._morphology, self._gait.swing_height)[:, self._places]

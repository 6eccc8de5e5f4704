"""What `env=pick` works out from the file and adds to it, and the keys that override that."""

import functools
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
import torch

from apg_bench.config.fields import Number, Positive
from apg_bench.errors import UserError
from apg_bench.physics.model import BALL
from apg_bench.robots import files, spec_editing
from apg_bench.robots.actuators import Actuators, joint_ranges
from apg_bench.robots.completion import EVERYTHING, SERVO_RATE, plain_defaults, with_floor, with_servos
from apg_bench.robots.joints import with_followers
from apg_bench.robots.robot import Robot
from apg_bench.tasks.robots.controlled import Holding
from apg_bench.tasks.robots.pick.gripper import EMPTY_GAPS, Gripper, find_gripper
from apg_bench.tasks.robots.pick.workspace import Workspace, find_workspace

CUBE, CUBE_DENSITY = "picked_cube", 250
SQUEEZE = 25.0  # The force of an added gripper servo, over the cube's weight.
GRIPPER_RATE = 40.0  # Its natural frequency, in rad/s.
GRIPPER_LAG = 0.2  # Seconds: the longest time constant that its joint's damping may give it.
STICKING = 0.5  # Of the cube's side: how far from their target dry friction may stop the jaws.


@dataclass(frozen=True, kw_only=True)
class ArmWithGripper(Holding):
    """Each None is worked out."""

    keyframe: str | None
    gripper: str | None  # An actuator.
    cube: Positive | None  # Its side.
    centre: tuple[Number, Number] | None  # Of the square in which it lies.

    packaged, _usual_period = "arm.xml", 0.04

    def findings(self) -> list[str]:
        mj, gripper, space = self._bare, self._gripper, self._workspace
        name = mj.actuator(gripper.actuator).name or f"actuator {gripper.actuator}"
        return [
            f"The gripper is {name} (env.gripper). It opens {100 * gripper.opening:.1f} cm, on an arm of "
            f"{len(gripper.arm)} joints that reaches {gripper.reach:.2f} m.",
            f"A cube of {100 * gripper.side:.1f} cm (env.cube) lies within {space.half_width:.2f} m of "
            f"{(space.centre[:2].round(2) + 0).tolist()} (env.centre). Targets are up to {space.height:.2f} m high.",
        ]

    def approximations(self) -> list[str]:
        mj, arm, data = self._bare, self._gripper.arm, mujoco.MjData(self._bare)
        data.qpos = self._workspace.qpos
        mujoco.mj_forward(mj, data)
        torques = (data.qfrc_bias - data.qfrc_passive)[mj.jnt_dofadr[arm]]
        limits = spec_editing.torque_limits(mj, self.revision)[:, [*map(Actuators(mj).joints.tolist().index, arm)]]
        return [*super().approximations(), *spec_editing.too_weak(mj, arm, torques, limits, "the arm above the cube")]

    def _completed_arm(self, spec: Any) -> list[str]:
        spec_editing.name_parts(spec)
        changes = with_floor(spec, self.revision) + ([] if spec.actuators else [with_servos(spec, self.revision)])
        mj = spec.compile()
        if (mj.jnt_type <= BALL).any():
            raise self._refuse("has a ball or free joint; give the arm alone, since the task adds its own cube")
        actuators, limits = Actuators(mj), spec_editing.torque_limits(mj, self.revision)
        is_motor = ~actuators.is_servo & ~actuators.is_plain & (actuators.joints >= 0)
        # A finger weighs little, and must still squeeze: its full force comes within half of its travel.
        forces, travels = np.nan_to_num(np.abs(limits).min(0), posinf=0), np.ptp(joint_ranges(mj), axis=1)
        for number in np.flatnonzero(is_motor):
            joint, motor = actuators.joints[number], spec.actuators[number]
            inertia = max(mj.dof_M0[mj.jnt_dofadr[joint]], 0.05 * mj.dof_M0.max())
            stiffness = max(inertia * SERVO_RATE**2, forces[number] / (travels[joint] / 2))
            own = motor.armature, motor.damping.copy()
            spec_editing.make_servo(motor, stiffness, 2 * (inertia * stiffness) ** 0.5, limits[:, number])
            if self.revision < 3:  # It did not carry these through the gear.
                motor.armature, motor.damping = own
            motor.ctrllimited, motor.ctrlrange = bool(mj.jnt_limited[joint]), mj.jnt_range[joint]
            spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        return changes + ["has torque or speed motors, so they became position servos"] * bool(is_motor.any())

    def _complete(self, spec: Any) -> list[str]:
        had_actuators, half = bool(spec.actuators), self._gripper.side / 2
        changes, mass = self._completed_arm(spec), CUBE_DENSITY * (2 * half) ** 3
        if self.revision > 2 and not had_actuators:
            self._tune_gripper(spec, mass)
        if self.revision > 2 and files.is_urdf(self.path):
            changes += spec_editing.exclude_overlaps(spec, *self._resting_poses())
        for key in list(spec.keys):
            spec.delete(key)
        cube = spec.worldbody.add_body(name=CUBE, pos=self._workspace.centre + np.array([0, 0, half]))
        cube.add_freejoint(name=CUBE)
        if self.revision > 2:  # The file may tell the compiler to ignore the geoms' masses.
            cube.explicitinertial, cube.mass, cube.ipos, cube.inertia = (
                True,
                mass,
                [0, 0, 0],
                [mass * half**2 * 2 / 3] * 3,
            )
        cube.add_geom(
            plain_defaults(spec, self.revision), name=CUBE, type=mujoco.mjtGeom.mjGEOM_BOX, size=[half] * 3, mass=mass,
            contype=EVERYTHING, conaffinity=EVERYTHING, condim=3, rgba=[0.8, 0.3, 0, 1], group=0,
        )  # fmt: skip
        return changes

    def _tune_gripper(self, spec: Any, cube_mass: float) -> None:
        """A servo that was added squeezes as the cube needs. A URDF's full effort could push the jaws through it."""
        gripper, mj = self._gripper, self._bare
        joint, servo = mj.actuator_trnid[gripper.actuator, 0], spec.actuators[gripper.actuator]
        lever = np.ptp(EMPTY_GAPS) * gripper.side / np.ptp(gripper.empty)  # The gap's change for a unit of the joint's.
        stiffness = SQUEEZE * cube_mass * 9.81 / gripper.side * lever**2
        # The joint's own damping must not make the jaws crawl, and its dry friction must not use up the squeeze.
        dof = mj.jnt_dofadr[joint]
        stiffness = max(stiffness, mj.dof_damping[dof] / GRIPPER_LAG)
        stiffness += mj.dof_frictionloss[dof] * lever / (STICKING * gripper.side)
        servo.set_to_position(kp=stiffness, kv=2 * stiffness / GRIPPER_RATE)
        spec.joints[joint].armature = stiffness / GRIPPER_RATE**2  # A geared motor's, which a URDF cannot give.

    def _resting_poses(self) -> list[np.ndarray]:
        """Waiting, with the jaws open and with them half-way."""
        waiting, half_shut = self._workspace.qpos, self._workspace.qpos.copy()
        if (joint := Actuators(self._bare).joints[self._gripper.actuator]) >= 0:
            half_shut[self._bare.jnt_qposadr[joint]] = self._gripper.empty[1]
        return [waiting, with_followers(self._bare, half_shut, [joint])]

    def _for_training(self, spec: Any) -> None:
        if self.time_step:
            spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        if self.collisions == "needed":
            cube, surface, hand = {self.scene().geom(CUBE).id}, {self._workspace.surface}, self._gripper.geoms
            spec_editing.keep_contacts(spec, (cube, surface | hand))

    @functools.cached_property
    def _bare(self) -> Any:
        """The model before its cube."""
        return files.load_model(self.path, False, self._completed_arm, self.revision).mj

    @functools.cached_property
    def _gripper(self) -> Gripper:
        mj = self._bare
        try:
            qpos = torch.tensor(Robot(mj).keyframe(self.keyframe)[0], device="cpu")[None]
            ctrl = Actuators(mj).in_joint_terms().controls(qpos.new_zeros(1, mj.nu), qpos, 0)
            return find_gripper(mj, qpos[0].numpy(), ctrl[0].numpy(), self.gripper, self.cube, self.revision)
        except UserError as error:
            raise self._refuse(str(error).removeprefix("the model ")) from None

    @functools.cached_property
    def _workspace(self) -> Workspace:
        gripper = self._gripper
        try:
            return find_workspace(self._bare, gripper, self.centre, self.revision)
        except UserError as error:
            raise self._refuse(str(error)) from None

    @functools.cached_property
    def _places(self) -> list[int]:
        """The arm's, in qpos and in qvel."""
        return self._bare.jnt_qposadr[self._gripper.arm].tolist()

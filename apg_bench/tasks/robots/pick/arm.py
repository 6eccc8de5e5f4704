"""What `env=pick` works out from the file and adds to it, and the keys that override that."""

import functools
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
import torch

from apg_bench.physics.model import BALL
from apg_bench.robots import files, spec_editing
from apg_bench.robots.actuators import Actuators, joint_ranges
from apg_bench.robots.completion import EVERYTHING, SERVO_RATE, plain_defaults, with_floor, with_servos
from apg_bench.robots.joints import with_followers
from apg_bench.robots.robot import keyframe_of
from apg_bench.tasks.parts import Contacts, Part
from apg_bench.tasks.robots.pick.gripper import EMPTY_GAPS, Gripper, find_gripper
from apg_bench.tasks.robots.pick.workspace import Workspace, find_workspace

CUBE = "picked_cube"
CUBE_DENSITY = 250  # In kg/m^3.
SQUEEZE = 25.0  # The force of an added gripper servo, over the cube's weight.
GRIPPER_RATE = 40.0  # Its natural frequency, in rad/s.
GRIPPER_LAG = 0.2  # Seconds: the longest time constant that its joint's damping may give it.
STICKING = 0.5  # Of the cube's side: how far from their target dry friction may stop the jaws.


@dataclass
class ArmAndCube(Part):
    """The arguments are keys of `env=pick`."""

    keyframe: str | None
    actuator: str | None  # The gripper's.
    cube: float | None  # Its side.
    centre: tuple[float, float] | None  # Of the square in which it lies.

    def findings(self) -> list[str]:
        mj, gripper, space = self.bare, self.gripper, self.workspace
        name = mj.actuator(gripper.actuator).name or f"actuator {gripper.actuator}"
        return [
            f"The gripper is {name} (env.gripper). It opens {100 * gripper.opening:.1f} cm, on an arm of "
            f"{len(gripper.arm)} joints that reaches {gripper.reach:.2f} m.",
            f"A cube of {100 * gripper.side:.1f} cm (env.cube) lies within {space.half_width:.2f} m of "
            f"{(space.centre[:2].round(2) + 0).tolist()} (env.centre). Targets are up to {space.height:.2f} m high.",
        ]

    def approximations(self) -> list[str]:
        mj, arm, data = self.bare, self.gripper.arm, mujoco.MjData(self.bare)
        data.qpos = self.workspace.qpos
        mujoco.mj_forward(mj, data)
        torques = (data.qfrc_bias - data.qfrc_passive)[mj.jnt_dofadr[arm]]
        limits = spec_editing.torque_limits(mj, self.task.revision)[:, [*map(Actuators(mj).joints.tolist().index, arm)]]
        return spec_editing.too_weak(mj, arm, torques, limits, "the arm above the cube")

    def _completed_arm(self, spec: Any) -> list[str]:
        spec_editing.name_parts(spec)
        changes = with_floor(spec, self.task.revision) + (
            [] if spec.actuators else [with_servos(spec, self.task.revision)]
        )
        mj = spec.compile()
        if (mj.jnt_type <= BALL).any():
            raise self.task.refusal("has a ball or free joint; give the arm alone, since the task adds its own cube")
        actuators, limits = Actuators(mj), spec_editing.torque_limits(mj, self.task.revision)
        is_motor = ~actuators.is_servo & ~actuators.is_plain & (actuators.joints >= 0)
        # A finger weighs little, and must still squeeze: its full force comes within half of its travel.
        forces, travels = np.nan_to_num(np.abs(limits).min(0), posinf=0), np.ptp(joint_ranges(mj), axis=1)
        for number in np.flatnonzero(is_motor):
            joint, motor = actuators.joints[number], spec.actuators[number]
            inertia = max(mj.dof_M0[mj.jnt_dofadr[joint]], 0.05 * mj.dof_M0.max())
            stiffness = max(inertia * SERVO_RATE**2, forces[number] / (travels[joint] / 2))
            own = motor.armature, motor.damping.copy()
            spec_editing.make_servo(motor, stiffness, 2 * (inertia * stiffness) ** 0.5, limits[:, number])
            if self.task.revision < 3:  # It did not carry these through the gear.
                motor.armature, motor.damping = own
            motor.ctrllimited, motor.ctrlrange = bool(mj.jnt_limited[joint]), mj.jnt_range[joint]
            spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        return changes + (["has torque or speed motors, so they became position servos"] if is_motor.any() else [])

    def complete(self, spec: Any) -> list[str]:
        had_actuators, half = bool(spec.actuators), self.gripper.side / 2
        changes, mass = self._completed_arm(spec), CUBE_DENSITY * (2 * half) ** 3
        if self.task.revision > 2 and not had_actuators:
            self._tune_gripper(spec, mass)
        if self.task.revision > 2 and files.is_urdf(self.task.path):
            changes += spec_editing.exclude_overlaps(spec, *self._resting_poses())
        for key in list(spec.keys):
            spec.delete(key)
        cube = spec.worldbody.add_body(name=CUBE, pos=self.workspace.centre + np.array([0, 0, half]))
        cube.add_freejoint(name=CUBE)
        if self.task.revision > 2:  # The file may tell the compiler to ignore the geoms' masses.
            cube.explicitinertial, cube.mass = True, mass
            cube.ipos, cube.inertia = [0, 0, 0], [mass * half**2 * 2 / 3] * 3
        cube.add_geom(
            plain_defaults(spec, self.task.revision), name=CUBE, type=mujoco.mjtGeom.mjGEOM_BOX, size=[half] * 3,
            mass=mass, contype=EVERYTHING, conaffinity=EVERYTHING, condim=3, rgba=[0.8, 0.3, 0, 1], group=0,
        )  # fmt: skip
        return changes

    def _tune_gripper(self, spec: Any, cube_mass: float) -> None:
        """A servo that was added squeezes as the cube needs. A URDF's full effort could push the jaws through it."""
        gripper, mj = self.gripper, self.bare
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
        waiting, half_shut = self.workspace.qpos, self.workspace.qpos.copy()
        if (joint := Actuators(self.bare).joints[self.gripper.actuator]) >= 0:
            half_shut[self.bare.jnt_qposadr[joint]] = self.gripper.empty[1]
        return [waiting, with_followers(self.bare, half_shut, [joint])]

    @functools.cached_property
    def bare(self) -> Any:
        """The model before its cube."""
        return files.load_model(self.task.path, False, self._completed_arm, self.task.revision).mj

    @functools.cached_property
    def gripper(self) -> Gripper:
        mj = self.bare
        with self.task.refusing():
            qpos = torch.tensor(keyframe_of(mj, self.keyframe)[0], device="cpu")[None]
            ctrl = Actuators(mj).in_joint_terms().controls(qpos.new_zeros(1, mj.nu), qpos, 0)
            return find_gripper(mj, qpos[0].numpy(), ctrl[0].numpy(), self.actuator, self.cube, self.task.revision)

    @functools.cached_property
    def workspace(self) -> Workspace:
        gripper = self.gripper
        with self.task.refusing():
            return find_workspace(self.bare, gripper, self.centre, self.task.revision)

    @property
    def addresses(self) -> list[int]:
        """The arm's, in qpos and in qvel."""
        return self.bare.jnt_qposadr[self.gripper.arm].tolist()


class GraspContacts(Contacts):
    def couples(self) -> list[tuple[set[int], set[int]]]:
        arm = self.task.part(ArmAndCube)
        return [({self.mj.geom(CUBE).id}, {arm.workspace.surface} | arm.gripper.geoms)]

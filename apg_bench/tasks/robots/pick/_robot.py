"""What `env=pick` works out from the file and adds to it, and the keys that override that."""

import functools
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
import torch

from apg_bench._physics.model import BALL
from apg_bench.config.fields import Number, Positive
from apg_bench.errors import UserError
from apg_bench.robots import files
from apg_bench.robots._fitting import SERVO_RATE, with_floor, with_servos
from apg_bench.robots.robot import Robot
from apg_bench.tasks.robots import _surgery as surgery
from apg_bench.tasks.robots._actions import Actuators, joint_ranges
from apg_bench.tasks.robots._controlled import Holding
from apg_bench.tasks.robots.pick._gripper import Gripper, find_gripper
from apg_bench.tasks.robots.pick._workspace import Workspace, find_workspace

CUBE, CUBE_DENSITY = "picked_cube", 250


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

    def _completed_arm(self, spec: Any) -> list[str]:
        surgery.name_parts(spec)
        changes = with_floor(spec) + ([] if spec.actuators else [with_servos(spec)])
        mj = spec.compile()
        if (mj.jnt_type <= BALL).any():
            raise self._refuse("has a ball or free joint; give the arm alone, since the task adds its own cube")
        actuators, limits = Actuators(mj), surgery.torque_limits(mj)
        is_motor = ~actuators.is_servo & ~actuators.is_plain & (actuators.joints >= 0)
        # A finger weighs little, and must still squeeze: its full force comes within half of its travel.
        forces, travels = np.nan_to_num(np.abs(limits).min(0), posinf=0), np.ptp(joint_ranges(mj), axis=1)
        for number in np.flatnonzero(is_motor):
            joint, motor = actuators.joints[number], spec.actuators[number]
            inertia = max(mj.dof_M0[mj.jnt_dofadr[joint]], 0.05 * mj.dof_M0.max())
            stiffness = max(inertia * SERVO_RATE**2, forces[number] / (travels[joint] / 2))
            motor.set_to_position(kp=stiffness, kv=2 * (inertia * stiffness) ** 0.5)
            motor.gear, motor.forcelimited, motor.forcerange = (
                [1, 0, 0, 0, 0, 0],
                True,
                limits[:, number].clip(-1e9, 1e9),
            )
            motor.ctrllimited, motor.ctrlrange = bool(mj.jnt_limited[joint]), mj.jnt_range[joint]
            spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        return changes + ["has torque or speed motors, so they became position servos"] * bool(is_motor.any())

    def _complete(self, spec: Any) -> list[str]:
        changes, half = self._completed_arm(spec), self._gripper.side / 2
        for key in list(spec.keys):
            spec.delete(key)
        cube = spec.worldbody.add_body(name=CUBE, pos=self._workspace.centre + np.array([0, 0, half]))
        cube.add_freejoint(name=CUBE)
        everything = 2**31 - 1
        cube.add_geom(
            name=CUBE, type=mujoco.mjtGeom.mjGEOM_BOX, size=[half] * 3, mass=CUBE_DENSITY * (2 * half) ** 3,
            contype=everything, conaffinity=everything, condim=3, rgba=[0.8, 0.3, 0, 1], group=0,
        )  # fmt: skip
        return changes

    def _for_training(self, spec: Any) -> None:
        for sensor in list(spec.sensors):
            spec.delete(sensor)
        if self.time_step:
            spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        if self.collisions == "needed":
            cube, surface, hand = {self.scene().geom(CUBE).id}, {self._workspace.surface}, self._gripper.geoms
            surgery.keep_contacts(spec, (cube, surface | hand))

    @functools.cached_property
    def _bare(self) -> Any:
        """The model before its cube."""
        return files._load(self.path, False, self._completed_arm).mj

    @functools.cached_property
    def _gripper(self) -> Gripper:
        try:
            qpos = torch.tensor(Robot(self._bare).keyframe(self.keyframe)[0], device="cpu")[None]
            ctrl = Actuators(self._bare).in_joint_terms().controls(qpos.new_zeros(1, self._bare.nu), qpos, 0)
            return find_gripper(self._bare, qpos[0].numpy(), ctrl[0].numpy(), self.gripper, self.cube)
        except UserError as error:
            raise self._refuse(str(error).removeprefix("the model ").removeprefix(f"env.model={self.path} ")) from None

    @functools.cached_property
    def _workspace(self) -> Workspace:
        gripper = self._gripper
        try:
            return find_workspace(self._bare, gripper, self.centre)
        except UserError as error:
            raise self._refuse(str(error)) from None

    @functools.cached_property
    def _places(self) -> list[int]:
        """The arm's, in qpos and in qvel."""
        return self._bare.jnt_qposadr[self._gripper.arm].tolist()

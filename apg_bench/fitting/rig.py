"""The model as it stood in the experiment: held where the log has no pose, and driven by the log's commands."""

import functools
from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.fitting.logs import Log
from apg_bench.fitting.settings import FitSettings, by_joint
from apg_bench.physics.model import FREE
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.completion import plain_defaults
from apg_bench.robots.files import REVISION
from apg_bench.robots.fitted import fitted_values
from apg_bench.robots.joints import masters
from apg_bench.robots.robot import keyframe_of
from apg_bench.robots.spec_editing import make_servo

LOCK = 1e8  # The armature of a joint that the log lacks.


class Drive(NamedTuple):
    """ctrl = commands @ by_command + qpos @ by_position + qvel @ by_speed + bias"""

    by_command: np.ndarray  # [driven joint, nu]
    by_position: np.ndarray  # [nq, nu]
    by_speed: np.ndarray  # [nv, nu]
    bias: np.ndarray  # [nu]


class Rig:
    """With motors, a servo's torque is worked out at each time step, as a robot's own loop does."""

    def __init__(self, spec: Any, log: Log, settings: FitSettings) -> None:
        self.log, self.settings, whole = log, settings, (spec := spec.copy()).compile()
        self.has_contacts = any(whole.joint(name).type[0] == FREE for name in log.joints)
        self.strengths = {name: fitted_values(whole).get(f"strength/{name}", [1.0])[0] for name in log.driven}
        self.findings = self._hold(spec, whole)
        self.kp, self.kd, self.is_servo = self._drive_with(spec, whole)
        if log.command == "target" and settings.kp is None:
            kp, kd = (
                " to ".join(f"{each:.3g}" for each in sorted({own.min(), own.max()})) for own in (self.kp, self.kd)
            )
            self.findings.append(f"It takes the servos to have the file's gains: a kp of {kp}, and a kd of {kd}.")
        self.spec, self.mj = spec, spec.compile()
        mj, resting = self.mj, keyframe_of(whole, None)[0]
        self.rest = mj.qpos0.copy()
        for joint in map(mj.joint, range(mj.njnt)):
            if joint.type[0] != FREE:
                self.rest[joint.qposadr[0]] = resting[whole.joint(joint.name).qposadr[0]]

    @functools.cached_property
    def addresses(self) -> np.ndarray:
        """Where the log's positions are in qpos."""
        joints = map(self.mj.joint, self.log.joints)
        return np.concatenate([each.qposadr[0] + np.arange(7 if each.type[0] == FREE else 1) for each in joints])

    @functools.cached_property
    def dofs(self) -> np.ndarray:
        joints = map(self.mj.joint, self.log.joints)
        return np.concatenate([each.dofadr[0] + np.arange(6 if each.type[0] == FREE else 1) for each in joints])

    @functools.cached_property
    def driven_columns(self) -> np.ndarray:
        """Of the driven joints, among the log's positions."""
        return self.addresses.searchsorted([self.mj.joint(name).qposadr[0] for name in self.log.driven]).astype(int)

    @functools.cached_property
    def actuators(self) -> list[int]:
        """Of the driven joints."""
        joints = Actuators(self.mj).joints.tolist()
        return [joints.index(self.mj.joint(name).id) for name in self.log.driven]

    @property
    def is_held_by_servos(self) -> bool:
        """Then it forgets its start state, and a replay of any length stays near the log."""
        return self.log.command == "target" and self.log.driven == self.log.joints

    @functools.cached_property
    def drive(self) -> Drive:
        mj, servos = self.mj, Actuators(self.mj).in_joint_terms()
        drive = Drive(*map(np.zeros, [(len(self.log.driven), mj.nu), (mj.nq, mj.nu), (mj.nv, mj.nu), mj.nu]))
        for number, (name, actuator) in enumerate(zip(self.log.driven, self.actuators, strict=True)):
            if self.is_servo[number]:
                drive.by_command[number, actuator] = servos.by_position[actuator]
                drive.bias[actuator] = servos.offset[actuator]
                continue
            drive.by_command[number, actuator] = self.kp[number] if self.log.command == "target" else 1
            drive.by_position[mj.joint(name).qposadr[0], actuator] = -self.kp[number]
            drive.by_speed[mj.joint(name).dofadr[0], actuator] = -self.kd[number]
        return drive

    def _hold(self, spec: Any, whole: Any) -> list[str]:
        """Only a free body whose pose is logged can touch anything."""
        for element in [*spec.keys, *spec.sensors]:
            spec.delete(element)
        findings, followers = (
            [],
            {
                whole.joint(each).name
                for each, master in masters(whole).items()
                if whole.joint(master).name in self.log.joints
            },
        )
        moved = whole.body_rootid[[whole.joint(name).bodyid[0] for name in self.log.joints]]
        for joint in [joint for joint in spec.joints if joint.name not in (*self.log.joints, *followers)]:
            if joint.type != mujoco.mjtJoint.mjJNT_FREE:
                joint.armature, joint.frictionloss, joint.limited = LOCK, 0, False
                continue
            if whole.joint(joint.name).bodyid[0] in moved:
                findings.append(
                    f"The log has no pose for {joint.parent.name}, so that is held still, as the file has it. "
                    "The key attitude turns it."
                )
            spec.delete(joint)
        if self.settings.attitude:
            if not any(self.settings.attitude) or self.has_contacts:
                raise UserError("attitude is the wxyz quaternion of a trunk whose pose is not in the log")
            trunk = spec.body(whole.body(moved[0]).name)
            trunk.quat, trunk.alt.type = self.settings.attitude, mujoco.mjtOrientation.mjORIENTATION_QUAT
        if not self.has_contacts:
            spec.option.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        return findings

    def _drive_with(self, spec: Any, whole: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each [driven joint]: the servos' gains, and whether the file's own actuator is the servo."""
        log, settings, own = self.log, self.settings, Actuators(whole)
        numbers = {whole.joint(joint).name: number for number, joint in enumerate(own.joints) if joint >= 0}
        is_servo = np.array(
            [log.command == "target" and name in numbers and own.is_servo[numbers[name]] for name in log.driven], bool
        )
        kp, kd = np.zeros((2, len(log.driven)))
        if log.command == "target" and (not is_servo.all() or (settings.kp, settings.kd) != (None, None)):
            if settings.kp is None or settings.kd is None:
                raise UserError(
                    "the log has targets, so give both gains of the servos that followed them, as in kp=20 kd=0.5"
                )
            kp, kd = (np.array(by_joint(getattr(settings, key), log.driven, key), float) for key in ("kp", "kd"))
        elif (settings.kp, settings.kd) != (None, None):
            raise UserError("kp and kd are for a log with targets, and this one has torques")
        actuators, limits = list(spec.actuators), own.stall_torques().clip(-1e9, 1e9)
        for column, name in enumerate(log.driven):
            strength, number = self.strengths[name], numbers.get(name)
            if number is None:
                motor = spec.add_actuator(
                    plain_defaults(spec, REVISION), target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT
                )
                motor.gainprm[0] = strength
            elif not is_servo[column]:
                _make_motor(actuators[number], strength, limits[:, number])
            elif kp[column]:
                make_servo(actuators[number], strength * kp[column], strength * kd[column], limits[:, number])
            else:
                gear = own.gear[number]
                kp[column], kd[column] = -np.array([own.by_length[number], own.by_speed[number]]) * gear**2 / strength
        for number in set(range(whole.nu)) - {numbers.get(name) for name in log.driven}:
            spec.delete(actuators[number])
        for actuator in spec.actuators:  # The delay is fitted.
            actuator.delay, actuator.nsample = 0, 0
        return kp, kd, is_servo


def _make_motor(actuator: Any, strength: float, limits: np.ndarray) -> None:
    """Its control is the torque that was asked for."""
    actuator.dyntype, actuator.actdim, actuator.actlimited = mujoco.mjtDyn.mjDYN_NONE, -1, False
    actuator.gaintype, actuator.biastype, actuator.inheritrange = (
        mujoco.mjtGain.mjGAIN_FIXED,
        mujoco.mjtBias.mjBIAS_NONE,
        0,
    )
    actuator.gainprm[:] = actuator.biasprm[:] = 0
    actuator.gainprm[0] = strength / (actuator.gear[0] or 1)
    actuator.ctrllimited, actuator.ctrlrange = True, limits / strength

"""What an action in [-1, 1] asks of each actuator, in terms of the joint and not of the file's units.

An actuator's force is gain * ctrl + bias + by_length * length + by_speed * speed, and its joint feels gear times that.
https://mujoco.readthedocs.io/en/stable/computation/index.html#actuation-model
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.physics import actuation, tendons
from apg_bench.physics.model import BALL

UNLIMITED = -np.inf, np.inf
_FOLLOWS_CONTROL = actuation.STATELESS, actuation.FILTER, actuation.FILTER_EXACT


@dataclass(frozen=True)
class ActionMap:
    """ctrl = offset + by_position * position + (by_action + by_reach * reach) * action. Each field is [actuator]."""

    positions: np.ndarray  # [actuator, nq]: the position that each actuator moves, as a weighted sum of qpos.
    offset: np.ndarray
    by_position: np.ndarray
    by_action: np.ndarray
    by_reach: np.ndarray

    def controls(self, action: Tensor, qpos: Tensor, reach: float) -> Tensor:
        """[n, actuator], [n or 1, nq] -> [n, actuator]"""
        constant = action.new_tensor
        holding = constant(self.offset) + constant(self.by_position) * (qpos @ constant(self.positions.T))
        return holding + constant(self.by_action + self.by_reach * reach) * action


class Actuators:
    """Each attribute is [actuator], and each range [2, actuator]."""

    def __init__(self, mj: Any) -> None:
        if mj.nu != mj.nactuator:
            problem = "the model has actuators with several controls each"
            raise UserError(f"{problem}, which only a task of your own can drive")
        self.mj, self.gear, on_joint = mj, mj.actuator_gear[:, 0].copy(), _on_scalar_joint(mj)
        self.joints = np.where(on_joint, mj.actuator_trnid[:, 0], -1)
        self.positions = _positions(mj)
        self.gear[~self.positions.any(1)] = 1
        self.gain = mj.actuator_gainprm[:, 0]
        self.bias, self.by_length, self.by_speed = (mj.actuator_biasprm[:, :3] * (mj.actuator_biastype == 1)[:, None]).T
        # Where the control sets no affine force, or a servo has no joint position, the action simply spans ctrlrange.
        is_affine = (mj.actuator_gaintype == 0) & np.isin(mj.actuator_dyntype, _FOLLOWS_CONTROL)
        self.is_plain = ~is_affine | (~self.positions.any(1) & (self.by_length != 0))
        self.gain = np.where(self.is_plain, 1, self.gain)
        keeps = ~self.is_plain
        self.bias, self.by_length, self.by_speed = self.bias * keeps, self.by_length * keeps, self.by_speed * keeps
        self.is_servo = self.by_length != 0
        self.is_speed_servo = ~self.is_servo & (self.by_speed != 0)
        self.ctrl_range = _range(mj.actuator_ctrllimited, mj.actuator_ctrlrange)
        own = np.sort(_range(mj.actuator_forcelimited, mj.actuator_forcerange) * _nonzero(self.gear), 0)
        of_joint = _range(mj.jnt_actfrclimited[self.joints] & on_joint, mj.jnt_actfrcrange[self.joints])
        self.torque_range = overlap(own, of_joint)
        self._force_limits = self.torque_range.copy()
        self.torque_range[:, self.is_plain] = np.array(UNLIMITED)[:, None]

    def in_joint_terms(self) -> ActionMap:
        """A position servo aims `reach` from a pose. Otherwise the action spans the speeds or torques on offer."""
        gain, gear = _nonzero(self.gain), _nonzero(self.gear)
        low, high = self._spanned()
        # The control that gives a unit of what the action spans.
        unit = np.where(self.is_speed_servo, -self.by_speed * gear / gain, 1 / (gain * gear)) * ~self.is_servo
        aiming = -self.by_length * gear / gain
        offset = unit * (low + high) / 2 - self.bias / gain
        return ActionMap(self.positions, offset, aiming, unit * (high - low) / 2, aiming)

    def in_control_units(self) -> ActionMap:
        """The action spans `ctrlrange`, or moves a servo's control by `reach`: what release ad002e7 did."""
        low, high = np.where(np.isfinite(self.ctrl_range), self.ctrl_range, [[-1], [1]]) * ~self.is_servo
        by_position = self.gear * self.is_servo
        return ActionMap(self.positions, (low + high) / 2, by_position, (high - low) / 2, 1.0 * self.is_servo)

    def aims(self) -> np.ndarray:
        """The joint positions at which a servo can aim."""
        ctrl_range = np.clip(self.ctrl_range, -1e12, 1e12)
        positions = -(self.gain * ctrl_range + self.bias) / _nonzero(self.by_length * self.gear)
        return np.where(self.is_servo, np.sort(positions, 0), np.array(UNLIMITED)[:, None])

    def full_torques(self, reach: float) -> np.ndarray:
        """The torques that the extreme actions give a joint at rest."""
        spanned, signs = self._spanned(), np.array([[-1], [1]])
        by_speed = -self.by_speed * self.gear**2 * spanned
        wanted = np.where(self.is_servo, -self.by_length * self.gear**2 * reach * signs, by_speed)
        wanted = np.where(self.is_servo | self.is_speed_servo, wanted, spanned)
        return np.clip(wanted * (self.gain * self.gear != 0), *self.torque_range)

    def stall_torques(self) -> np.ndarray:
        """The most that each gives a joint at rest. Only a position servo's does not depend on its `ctrlrange`."""
        by_control = np.sort((_nonzero(self.gain) * self.ctrl_range + self.bias) * _nonzero(self.gear), 0)
        return np.where(self.is_servo | self.is_plain, self._force_limits, overlap(by_control, self._force_limits))

    def warnings(self, reach: float) -> list[str]:
        torques = np.abs(self.full_torques(reach)).max(0)
        friction = self.mj.dof_frictionloss[self.mj.jnt_dofadr[self.joints]] * (self.joints >= 0) * ~self.is_plain
        is_motor = ~self.is_servo & ~self.is_speed_servo
        found = []
        if len(weak := np.flatnonzero(torques <= friction)):
            found.append(
                f"A full action is too weak to move {self._names(weak)}: it gives {torques[weak[0]]:.3g} N m against "
                f"{friction[weak[0]]:.3g} N m of friction. Raise env.servo_reach, or the actuator's gain or range."
            )
        if len(free := np.flatnonzero(is_motor & np.isinf(overlap(self.offered(), self.torque_range)).all(0))):
            found.append(
                f"No range limits the motors of {self._names(free)}, so a full action is a control of 1, which is "
                f"{torques[free[0]]:.3g} N m. Give them a ctrlrange or a forcerange."
            )
        return found

    def offered(self) -> np.ndarray:
        """The speeds or torques that `ctrlrange` allows."""
        return np.sort(self._effect(self.ctrl_range), 0)

    def _effect(self, ctrl: np.ndarray) -> np.ndarray:
        force, gear = _nonzero(self.gain) * ctrl + self.bias, _nonzero(self.gear)
        return np.where(self.is_speed_servo, -force / (_nonzero(self.by_speed) * gear), force * gear)

    def _spanned(self) -> np.ndarray:
        """The speeds or torques that the action spans. Without a range, that is ±1 rad/s, or a control of ±1."""
        offered, signs = self.offered(), np.array([[-1.0], [1.0]])
        spanned = np.where(self.is_speed_servo, offered, overlap(offered, self.torque_range))
        usual = np.where(self.is_speed_servo, signs, np.sort(self._effect(signs), 0))
        return np.where(np.isfinite(spanned), spanned, usual)

    def _names(self, actuators: np.ndarray) -> str:
        names = [self._name(actuator) for actuator in actuators]
        return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")

    def _name(self, actuator: int) -> str:
        if (joint := self.joints[actuator]) >= 0:
            return self.mj.joint(joint).name or f"joint {joint}"
        return self.mj.actuator(actuator).name or f"actuator {actuator}"


def _on_scalar_joint(mj: Any) -> np.ndarray:
    on_joint = mj.actuator_trntype <= actuation.JOINT_IN_PARENT
    return on_joint & (mj.jnt_type[mj.actuator_trnid[:, 0] * on_joint] > BALL)


def _positions(mj: Any) -> np.ndarray:
    """[actuator, nq]. Only the rows of actuators on a hinge, a slide or a fixed tendon are not zero."""
    positions, targets = np.zeros((mj.nu, mj.nq)), mj.actuator_trnid[:, 0]
    on_joints = np.flatnonzero(_on_scalar_joint(mj))
    positions[on_joints, mj.jnt_qposadr[targets[on_joints]]] = 1
    for actuator in np.flatnonzero(mj.actuator_trntype == actuation.TENDON):
        path = mj.tendon_adr[targets[actuator]] + np.arange(mj.tendon_num[targets[actuator]])
        if mj.wrap_type[path[0]] == tendons.JOINT:
            positions[actuator, mj.jnt_qposadr[mj.wrap_objid[path]]] = mj.wrap_prm[path]
    return positions


def _range(is_limited: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    return np.where(is_limited[:, None], ranges, UNLIMITED).T


def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, 1, values)


def joint_ranges(mj: Any, unlimited: float = np.inf) -> np.ndarray:
    """[joint, 2]. A joint without limits gets plus and minus `unlimited`."""
    return np.where(mj.jnt_limited[:, None], mj.jnt_range, [-unlimited, unlimited])

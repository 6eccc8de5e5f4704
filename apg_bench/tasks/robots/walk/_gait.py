"""A gait, speeds and servo gains that suit a robot. They scale as a pendulum of its height does (Froude's law)."""

from typing import Any, NamedTuple

import numpy as np

from apg_bench._physics.model import Model
from apg_bench._physics.passive import joint_damping
from apg_bench.tasks.robots._actions import Actuators
from apg_bench.tasks.robots._surgery import Servos, torque_limits
from apg_bench.tasks.robots.walk._anatomy import Anatomy

SWING_SHARE = 0.42
STRIDES = 0.37  # A second, in units of sqrt(g / height).
FULL_TORQUE_AT = 0.25  # Radians. A stiffer servo would spend its time at its limit.
SERVO_LAG, MOST_LAG = 0.03, 0.05  # Damping over stiffness, in seconds.


class Gait(NamedTuple):
    frequency: float  # Strides a second.
    swing_height: float
    swing_share: float  # Of a stride.
    phases: list[float]  # Each foot's, in strides.
    speeds: tuple[float, float, float]  # The largest commands: forward, sideways and turning.


def gait_of(mj: Any, anatomy: Anatomy) -> Gait:
    """Neighbouring feet take turns: two feet walk, four trot, and six keep a tripod down."""
    gravity, height, is_biped = -mj.opt.gravity[2], anatomy.height, anatomy.is_biped
    forward, left = anatomy.feet[:, 0], anatomy.feet[:, 1] > anatomy.feet[:, 1].mean()
    ranks = [((left == side) & (forward > place)).sum() for place, side in zip(forward, left, strict=True)]
    speed = round((0.26 if is_biped else 0.65) * (gravity * height) ** 0.5, 2)
    return Gait(
        round(STRIDES * (gravity / height) ** 0.5, 2),
        round((0.1 if is_biped else 0.25) * height, 3),
        SWING_SHARE,
        [float((rank + side) % 2 / 2) for rank, side in zip(ranks, left, strict=True)],
        (speed, round(0.55 * speed, 2), 0.7 if is_biped else 1.1),
    )


def servos_of(mj: Any, anatomy: Anatomy, stiffness: float | None, damping: float | None) -> Servos:
    """A leg that is a radian off gives about the torque of the robot's weight at its height."""
    joints, limits = Actuators(mj).joints, torque_limits(mj)
    dofs, step = mj.jnt_dofadr[joints], mj.opt.timestep
    passive = joint_damping(Model(mj))[dofs]
    by_weight = (
        mj.body_subtreemass[mj.jnt_bodyid[0]] * -mj.opt.gravity[2] * anatomy.height * (0.6 if anatomy.is_biped else 1)
    )
    # A robot's own loop applies the torque explicitly, at the file's time step, and must stay stable.
    inertia = 1 / mj.dof_invweight0[dofs] + step * passive
    usual = np.minimum(np.maximum(by_weight, passive / MOST_LAG), np.abs(limits).min(0) / FULL_TORQUE_AT)
    gains = np.full(len(joints), stiffness) if stiffness else np.minimum(usual, 0.5 * inertia / step**2)
    wanted = np.maximum(SERVO_LAG * gains - passive, SERVO_LAG * gains / 3)
    dampings = np.minimum(wanted, 0.7 * inertia / step) if damping is None else np.full(len(joints), damping)
    return Servos(joints, _rounded(gains), _rounded(dampings), limits)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.2g}") for value in values])

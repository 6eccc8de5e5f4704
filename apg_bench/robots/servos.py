"""PD gains that suit a robot. Without a `morphology` it is not known to have legs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import Model
from apg_bench.physics.passive import joint_damping
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.completion import SERVO_RATE
from apg_bench.robots.fitted import fitted_values
from apg_bench.robots.legged.morphology import Morphology, lifts
from apg_bench.robots.spec_editing import Servos, torque_limits

FULL_TORQUE_AT = 0.25  # Radians. A stiffer servo would spend its time at its limit.
SERVO_LAG = 0.03  # Damping over stiffness, in seconds.
MOST_LAG = 0.05  # The same, of a joint's own damping.
LEAST_DAMPING = 0.05  # The share of a file's joint damping that a real joint may have.
TRACKING_LEVER = 0.3  # Of the robot's size. A radian gives the torque of its weight at this lever.
TRACKING_FULL_TORQUE_AT = 0.6
TRACKING_LAG = 0.04
ByJoint = float | dict[str, float]


class _Wishes(NamedTuple):
    """The gains, before the motors' limits and the time step have their say."""

    stiffness: Any
    full_torque_at: float
    damping: Callable[[np.ndarray], np.ndarray]  # Of the stiffness.
    doubts_file: bool  # Whether the joints' own damping counts only where it was fitted.


def servos_of(
    mj: Any,
    morphology: Morphology | None,
    stiffness: ByJoint | None,
    damping: ByJoint | None,
    revision: int,
    doubts_file: bool = False,
) -> Servos:
    """A leg that is a radian off gives about the torque of the robot's weight at its height.

    Without legs, a position servo keeps its stiffness, and a motor gets one that suits its joint's inertia.
    """
    actuators = Actuators(mj)
    dofs = mj.jnt_dofadr[actuators.joints]
    if morphology:
        weight = mj.body_subtreemass[mj.jnt_bodyid[0]] * -mj.opt.gravity[2]
        by_load = weight * morphology.height * (0.6 if morphology.is_biped else 1)
    else:
        by_inertia = np.maximum(mj.dof_M0[dofs], 0.05 * mj.dof_M0[dofs].max()) * SERVO_RATE**2
        by_load = np.where(actuators.is_servo, -actuators.by_length * actuators.gear**2, by_inertia)

    def ideal_damping(gains: np.ndarray) -> np.ndarray:
        return SERVO_LAG * gains if morphology else 2 * np.sqrt(gains * mj.dof_M0[dofs])

    inertias = _least_inertias(mj, morphology if revision > 2 else None)
    return _servos(
        mj, _Wishes(by_load, FULL_TORQUE_AT, ideal_damping, doubts_file), inertias, stiffness, damping, revision
    )


def tracking_servos(
    mj: Any, size: float, stiffness: ByJoint | None, damping: ByJoint | None, revision: int, doubts_file: bool
) -> Servos:
    """For a free robot of that size, which may stand on any limb. They are soft, since a clip's feet land roughly."""
    by_load = TRACKING_LEVER * size * mj.body_subtreemass[mj.jnt_bodyid[0]] * -mj.opt.gravity[2]
    wishes = _Wishes(by_load, TRACKING_FULL_TORQUE_AT, lambda gains: TRACKING_LAG * gains, doubts_file)
    return _servos(mj, wishes, _least_inertias(mj, None), stiffness, damping, revision)


def _servos(
    mj: Any, wishes: _Wishes, inertias: np.ndarray, stiffness: ByJoint | None, damping: ByJoint | None, revision: int
) -> Servos:
    joints, limits = Actuators(mj).joints, torque_limits(mj, revision)
    dofs, step = mj.jnt_dofadr[joints], mj.opt.timestep
    passive = joint_damping(Model(mj))[dofs]
    # A robot's own loop applies the torque explicitly, at the file's time step, and must stay stable.
    inertia = inertias[dofs] + step * passive
    usual = np.minimum(np.maximum(wishes.stiffness, passive / MOST_LAG), np.abs(limits).min(0) / wishes.full_torque_at)
    gains = _by_joint(mj, joints, stiffness, np.minimum(usual, 0.5 * inertia / step**2), "env.stiffness")
    if wishes.doubts_file:
        fitted = fitted_values(mj)
        lows = (
            fitted[name].low if (name := f"damping/{mj.joint(joint).name}") in fitted else np.nan for joint in joints
        )
        passive = np.nan_to_num(np.fromiter(lows, float), nan=LEAST_DAMPING * passive)
        inertia = inertias[dofs] + step * passive
    wanted = np.maximum((ideal := wishes.damping(gains)) - passive, ideal / 3)
    dampings = _by_joint(mj, joints, damping, np.minimum(wanted, 0.7 * inertia / step), "env.damping")
    if revision < 3:
        return Servos(joints, _rounded(gains), _rounded(dampings), limits)
    gains = _by_joint(mj, joints, stiffness, _rounded(gains), "env.stiffness")  # The user's are not rounded.
    return Servos(joints, gains, _by_joint(mj, joints, damping, _rounded(dampings), "env.damping"), limits)


def unstable_servos(mj: Any, morphology: Morphology | None, servos: Servos) -> list[str]:
    """The joints whose gains would shake a loop that applies the torque explicitly, at the file's time step."""
    dofs, step = mj.jnt_dofadr[servos.joints], mj.opt.timestep
    inertia = _least_inertias(mj, morphology)[dofs] + step * joint_damping(Model(mj))[dofs] / 2
    is_unstable = servos.stiffness * step**2 + 2 * servos.damping * step > 4 * inertia
    return [mj.joint(joint).name for joint in servos.joints[is_unstable]]


def _by_joint(mj: Any, joints: np.ndarray, given: ByJoint | None, usual: np.ndarray, key: str) -> np.ndarray:
    """[joint]: a key's one value for all, or its values for the joints that it names."""
    if not isinstance(given, dict):
        return usual if given is None else np.full(len(joints), float(given))
    names = [mj.joint(joint).name for joint in joints]
    for name in given.keys() - set(names):
        raise UserError(f"{key}.{name}: no joint with a motor has that name; they are {', '.join(names)}")
    return np.array([given.get(name, value) for name, value in zip(names, usual, strict=True)], float)


def _least_inertias(mj: Any, morphology: Morphology | None) -> np.ndarray:
    """[dof]: what each joint moves when all others are free, with the legs a quarter shorter or longer."""
    if not morphology:
        return 1 / mj.dof_invweight0
    data, found = mujoco.MjData(mj), []
    for height in np.array([-0.25, 0.25]) * morphology.height:
        data.qpos = morphology.qpos + lifts(mj, morphology, height).sum(0)
        mujoco.mj_fwdPosition(mj, data)
        mujoco.mj_solveM(mj, data, inverse := np.zeros((mj.nv, mj.nv)), np.eye(mj.nv))
        found.append(1 / inverse.diagonal())
    return np.min(found, 0)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.2g}") for value in values])

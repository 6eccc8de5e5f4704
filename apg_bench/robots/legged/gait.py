"""A gait, speeds and servo gains that suit a robot. They scale as a pendulum of its height does (Froude's law)."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import HINGE, Model
from apg_bench.physics.passive import joint_damping
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.legged.morphology import Morphology, lifts
from apg_bench.robots.spec_editing import Servos, torque_limits

SWING_SHARE = 0.42
STRIDES = 0.37  # A second, in units of sqrt(g / height).
FULL_TORQUE_AT = 0.25  # Radians. A stiffer servo would spend its time at its limit.
SERVO_LAG, MOST_LAG = 0.03, 0.05  # Damping over stiffness, in seconds.
USABLE_SPEED = 0.8  # The share of a joint's velocity limit that the gait may take. The rest is for balance.
LOWEST_SWING = 0.5  # The least share of its usual height to which slow joints bring a swing down.
MOST_PACE = 20.0  # A gait that must be slowed by more than this is no gait.
ByJoint = float | dict[str, float]


class Gait(NamedTuple):
    frequency: float  # Strides a second.
    swing_height: float
    swing_share: float  # Of a stride.
    phases: list[float]  # Each foot's, in strides.
    speeds: tuple[float, float, float]  # The largest commands: forward, sideways and turning.


def gait_of(mj: Any, morphology: Morphology) -> Gait:
    """Neighbouring feet take turns: two feet walk, four trot, and six keep a tripod down."""
    gravity, height, is_biped = -mj.opt.gravity[2], morphology.height, morphology.is_biped
    forward, left = morphology.feet[:, 0], morphology.feet[:, 1] > morphology.feet[:, 1].mean()
    ranks = [((left == side) & (forward > place)).sum() for place, side in zip(forward, left, strict=True)]
    speed = round((0.26 if is_biped else 0.65) * (gravity * height) ** 0.5, 2)
    return Gait(
        round(STRIDES * (gravity / height) ** 0.5, 2),
        round((0.1 if is_biped else 0.25) * height, 3),
        SWING_SHARE,
        [float((rank + side) % 2 / 2) for rank, side in zip(ranks, left, strict=True)],
        (speed, round(0.55 * speed, 2), 0.7 if is_biped else 1.1),
    )


def within_limits(gait: Gait, given: set[str], pace: float) -> Gait:
    """`pace` is the speed that the gait needs of its joints, over what they may do. `given` fields stay as they are."""
    if pace <= 1:
        return gait
    # Both the stride frequency and the swing height drop: cutting only one would spoil the balance, or trip the feet.
    lower = max(pace**-0.5, LOWEST_SWING)
    slower = 1 / pace if "swing_height" in given else 1 / (pace * lower)
    lower = max(1 / pace, LOWEST_SWING) if "frequency" in given else lower
    forward, sideways, turning = (round(speed / pace, 2) for speed in gait.speeds)
    changes: dict[str, Any] = {"frequency": round(gait.frequency * slower, 2), "speeds": (forward, sideways, turning)}
    changes["swing_height"] = round(gait.swing_height * lower, 3)
    return gait._replace(**{name: value for name, value in changes.items() if name not in given})


def pace_of(mj: Any, morphology: Morphology, gait: Gait) -> float:
    """The largest speed that a foot's swing needs of a joint, as a share of what its velocity limit leaves usable."""
    if np.isinf(limits := velocity_limits(mj)).all():
        return 0.0
    raising = np.abs(lifts(mj, morphology, gait.swing_height)).max(0)[mj.jnt_qposadr] * np.pi * gait.frequency
    # A foot must make up in its swing for the way that the body goes in a whole stride.
    striding = gait.speeds[0] * (1 - gait.swing_share) / morphology.height * (mj.jnt_type == HINGE)
    in_legs = np.concatenate([leg.joints for leg in morphology.legs])
    return float((np.maximum(raising, striding) / gait.swing_share / (USABLE_SPEED * limits))[in_legs].max())


def servos_of(
    mj: Any, morphology: Morphology, stiffness: ByJoint | None, damping: ByJoint | None, revision: int
) -> Servos:
    """A leg that is a radian off gives about the torque of the robot's weight at its height."""
    joints, limits = Actuators(mj).joints, torque_limits(mj, revision)
    dofs, step = mj.jnt_dofadr[joints], mj.opt.timestep
    passive = joint_damping(Model(mj))[dofs]
    by_weight = (
        mj.body_subtreemass[mj.jnt_bodyid[0]]
        * -mj.opt.gravity[2]
        * morphology.height
        * (0.6 if morphology.is_biped else 1)
    )
    # A robot's own loop applies the torque explicitly, at the file's time step, and must stay stable.
    inertia = (_least_inertias(mj, morphology) if revision > 2 else 1 / mj.dof_invweight0)[dofs] + step * passive
    usual = np.minimum(np.maximum(by_weight, passive / MOST_LAG), np.abs(limits).min(0) / FULL_TORQUE_AT)
    gains = by_joint(mj, joints, stiffness, np.minimum(usual, 0.5 * inertia / step**2), "env.stiffness")
    wanted = np.maximum(SERVO_LAG * gains - passive, SERVO_LAG * gains / 3)
    dampings = by_joint(mj, joints, damping, np.minimum(wanted, 0.7 * inertia / step), "env.damping")
    if revision < 3:
        return Servos(joints, _rounded(gains), _rounded(dampings), limits)
    gains = by_joint(mj, joints, stiffness, _rounded(gains), "env.stiffness")  # The user's are not rounded.
    return Servos(joints, gains, by_joint(mj, joints, damping, _rounded(dampings), "env.damping"), limits)


def unstable_servos(mj: Any, morphology: Morphology, servos: Servos) -> list[str]:
    """The joints whose gains would shake a loop that applies the torque explicitly, at the file's time step."""
    dofs, step = mj.jnt_dofadr[servos.joints], mj.opt.timestep
    inertia = _least_inertias(mj, morphology)[dofs] + step * joint_damping(Model(mj))[dofs] / 2
    is_unstable = servos.stiffness * step**2 + 2 * servos.damping * step > 4 * inertia
    return [mj.joint(joint).name for joint in servos.joints[is_unstable]]


def by_joint(mj: Any, joints: np.ndarray, given: ByJoint | None, usual: np.ndarray, key: str) -> np.ndarray:
    """[joint]: a key's one value for all, or its values for the joints that it names."""
    if not isinstance(given, dict):
        return usual if given is None else np.full(len(joints), float(given))
    names = [mj.joint(joint).name for joint in joints]
    for name in given.keys() - set(names):
        raise UserError(f"{key}.{name}: no joint with a motor has that name; they are {', '.join(names)}")
    return np.array([given.get(name, value) for name, value in zip(names, usual, strict=True)], float)


def _least_inertias(mj: Any, morphology: Morphology) -> np.ndarray:
    """[dof]: what each joint moves when all others are free, with the legs a quarter shorter or longer."""
    data, found = mujoco.MjData(mj), []
    for height in np.array([-0.25, 0.25]) * morphology.height:
        data.qpos = morphology.qpos + lifts(mj, morphology, height).sum(0)
        mujoco.mj_fwdPosition(mj, data)
        mujoco.mj_solveM(mj, data, inverse := np.zeros((mj.nv, mj.nv)), np.eye(mj.nv))
        found.append(1 / inverse.diagonal())
    return np.min(found, 0)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.2g}") for value in values])

"""What a multirotor's actuators do to its body, and the mixer that undoes that."""

from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from scipy.optimize import linprog

from apg_bench.errors import UserError
from apg_bench.physics.actuation import FILTER, FILTER_EXACT, STATELESS
from apg_bench.physics.model import FREE, snapped
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.stance import require_gravity_down

MOST_TURNING = 60.0  # The angular acceleration, in rad/s^2, that a full action asks for at most.
NO_ROTORS = (
    "has no rotors. Describe it in MJCF, with a free joint and an actuator at each rotor's site, as in "
    '<motor site="rotor1" gear="0 0 1 0 0 0.01" ctrlrange="0 5"/>'
)


@dataclass(frozen=True)
class Airframe:
    hover: np.ndarray  # [actuator]: the controls.
    mixer: np.ndarray  # [4, actuator]: the change of controls for a full action of thrust, roll, pitch and yaw.
    limits: np.ndarray  # [2, actuator]
    thrust_to_weight: float
    turning: float  # The angular acceleration that a full roll or pitch gives, whichever is less.
    axes: np.ndarray  # [3, 3]: its columns are forward, left and the way of the thrust, in the body's frame.

    @property
    def turning_seconds(self) -> float:
        """The time scale of its attitude."""
        return self.turning**-0.5


def find_airframe(mj: Any, max_control: float | None, revision: int) -> Airframe:
    if not mj.nu:
        raise UserError(NO_ROTORS)
    if mj.njnt != 1 or mj.jnt_type[0] != FREE:
        raise UserError("must have one free joint, and no other")
    require_gravity_down(mj)
    gain, bias, limits = _forces(mj, max_control, revision)
    pushes, turns = _effects(mj)
    frame = _thrust_axes(pushes @ (gain * limits[1] + bias)) if revision > 2 else np.eye(3)
    by_force = np.vstack([frame[:, 2] @ pushes, frame.T @ turns])
    span = limits[1] - limits[0]
    gravity = -mj.opt.gravity[2]
    # Controls are counted in their ranges, since a moment's may be a millionth of a thrust's.
    effects, low, high, idle = by_force * gain * span, limits[0] / span, limits[1] / span, by_force @ bias
    if np.linalg.matrix_rank(effects[:3], 1e-6) < 3:
        raise UserError("cannot lift itself against gravity, and roll and pitch")
    axes = np.linalg.matrix_rank(effects, 1e-6)  # Three, if its rotors' drag does not let it yaw at will.
    effects, middle = effects[:axes], (low + high) / 2
    inverse = np.pad(np.linalg.pinv(effects), ((0, 0), (0, 4 - axes)))
    hover = middle + inverse[:, :axes] @ (gravity * np.eye(axes)[0] - idle[:axes] - effects @ middle)
    most = linprog(-effects[0], A_eq=effects[1:], b_eq=-idle[1:axes], bounds=np.stack([low, high], 1)).fun
    lift = 0.0 if most is None else idle[0] - most
    if ((hover <= low) | (hover >= high)).any():
        fault = "is too heavy to hover" if lift < gravity else "cannot hover level"
        raise UserError(f"{fault} within its actuators' ranges: they lift {lift / gravity:.2f} times its weight")
    room = (np.minimum(hover - low, high - hover)[:, None] / np.abs(inverse).clip(1e-12)).min(0)
    most_asked = [gravity, MOST_TURNING, MOST_TURNING, MOST_TURNING / 4]
    authority = np.minimum([max(room[0], gravity / 2), *room[1:]], most_asked)
    mixer = (inverse * authority).T * span
    return Airframe(hover * span, mixer, limits, lift / gravity, authority[1:3].min(), frame)


def _forces(mj: Any, max_control: float | None, revision: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each actuator's gain and bias, and the range [2, actuator] of the controls that change its force."""
    gain, bias, limits = mj.actuator_gainprm[:, 0], np.zeros(mj.nu), Actuators(mj).ctrl_range
    limits = np.where(np.isfinite(limits), limits, np.array([[0], [max_control or np.inf]]))
    if revision > 2:
        if mj.actuator_gaintype.any() or not np.isin(mj.actuator_dyntype, (STATELESS, FILTER, FILTER_EXACT)).all():
            raise UserError("has an actuator whose force does not follow its control, as a <motor>'s does")
        bias = mj.actuator_biasprm[:, 0] * (mj.actuator_biastype == 1)
        forces = np.where(mj.actuator_forcelimited, mj.actuator_forcerange.T, [[-np.inf], [np.inf]])
        limits = limits.clip(*np.sort((forces - bias) / np.where(gain, gain, 1), 0))
    if np.isinf(limits).any():
        raise UserError("has an actuator without a ctrlrange; give its largest control as env.max_control")
    return gain, bias, limits


def _effects(mj: Any) -> tuple[np.ndarray, np.ndarray]:
    """[3, actuator] each: a unit of force's acceleration along the body's axes, and about them."""
    data, body, effects = mujoco.MjData(mj), mj.jnt_bodyid[0], []
    data.qpos[3:7] = 1, 0, 0, 0
    mujoco.mj_forward(mj, data)
    for actuator in range(mj.nu):
        its = slice(first := data.moment_rowadr[actuator], first + data.moment_rownnz[actuator])
        force = np.zeros((1, 6))
        force[0, data.moment_colind[its]] = data.actuator_moment[its]
        mujoco.mj_solveM(mj, data, acceleration := np.zeros((1, 6)), force)
        effects.append([*force[0, :3] / mj.body_subtreemass[body], *acceleration[0, 3:]])
    return np.array(effects).T[:3], np.array(effects).T[3:]


def _thrust_axes(full_thrust: np.ndarray) -> np.ndarray:
    """Forward is the body's x axis, or its y axis if the thrust is along x."""
    if not full_thrust.any():
        raise UserError("has no actuator that gives a thrust")
    up = snapped(full_thrust / np.linalg.norm(full_thrust))
    forward = np.eye(3)[int(abs(up[0]) > 0.7)]
    forward = (forward - up * (up @ forward)) / np.sqrt(1 - (up @ forward) ** 2)
    return np.stack([forward, np.cross(up, forward), up], 1)

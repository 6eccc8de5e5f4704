"""What a multirotor's actuators do to its body, and the mixer that undoes that."""

from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from scipy.optimize import linprog

from apg_bench._physics.model import FREE
from apg_bench.errors import UserError

MOST_TURNING = 60.0  # In rad/s^2. An action asks for no more, however much there is.


@dataclass(frozen=True)
class Airframe:
    hover: np.ndarray  # [actuator]: the controls.
    mixer: np.ndarray  # [4, actuator]: the change of controls for a full action of thrust, roll, pitch and yaw.
    limits: np.ndarray  # [2, actuator]
    thrust_to_weight: float
    turning: float  # The angular acceleration that a full roll or pitch gives, whichever is less.

    @property
    def turning_seconds(self) -> float:
        """The time scale of its attitude."""
        return self.turning**-0.5


def find_airframe(mj: Any, max_control: float | None) -> Airframe:
    if mj.njnt != 1 or mj.jnt_type[0] != FREE:
        raise UserError("must have one free joint, and no other")
    if not mj.actuator_ctrllimited.all() and not max_control:
        raise UserError("has an actuator without a ctrlrange; give its largest control as env.max_control")
    limits = np.where(mj.actuator_ctrllimited[:, None], mj.actuator_ctrlrange, [0, max_control or 0]).T
    span, gravity = limits[1] - limits[0], -mj.opt.gravity[2]
    # Controls are counted in their ranges, since a moment's may be a millionth of a thrust's.
    effects, low, high = _effects(mj) * span, limits[0] / span, limits[1] / span
    if np.linalg.matrix_rank(effects[:3], 1e-6) < 3 or gravity <= 0:
        raise UserError("cannot lift itself along its z axis against gravity, and roll and pitch")
    axes = np.linalg.matrix_rank(effects, 1e-6)  # Three, if its rotors' drag does not let it yaw at will.
    effects, middle = effects[:axes], (low + high) / 2
    inverse = np.pad(np.linalg.pinv(effects), ((0, 0), (0, 4 - axes)))
    hover = middle + inverse[:, :axes] @ (gravity * np.eye(axes)[0] - effects @ middle)
    if ((hover <= low) | (hover >= high)).any():
        raise UserError("is too heavy to hover within its actuators' ranges")
    lift = -linprog(-effects[0], A_eq=effects[1:], b_eq=np.zeros(axes - 1), bounds=np.stack([low, high], 1)).fun
    room = (np.minimum(hover - low, high - hover)[:, None] / np.abs(inverse).clip(1e-12)).min(0)
    authority = np.minimum(
        [max(room[0], gravity / 2), *room[1:]], [gravity, MOST_TURNING, MOST_TURNING, MOST_TURNING / 4]
    )
    return Airframe(hover * span, (inverse * authority).T * span, limits, lift / gravity, authority[1:3].min())


def _effects(mj: Any) -> np.ndarray:
    """[4, actuator]: a unit of control's acceleration along the body's z axis, and about its three axes."""
    data, body, effects = mujoco.MjData(mj), mj.jnt_bodyid[0], []
    data.qpos[3:7] = 1, 0, 0, 0
    mujoco.mj_forward(mj, data)
    for actuator in range(mj.nu):
        its, force = (
            slice(first := data.moment_rowadr[actuator], first + data.moment_rownnz[actuator]),
            np.zeros((1, 6)),
        )
        force[0, data.moment_colind[its]] = data.actuator_moment[its] * mj.actuator_gainprm[actuator, 0]
        mujoco.mj_solveM(mj, data, acceleration := np.zeros((1, 6)), force)
        effects.append([force[0, 2] / mj.body_subtreemass[body], *acceleration[0, 3:]])
    return np.array(effects).reshape(-1, 4).T

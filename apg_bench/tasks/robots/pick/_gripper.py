"""An arm's gripper, found by opening and closing it in MuJoCo."""

import copy
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from apg_bench._mujoco_log import silenced
from apg_bench.errors import UserError
from apg_bench.tasks.robots._actions import Actuators, joint_ranges
from apg_bench.tasks.robots._surgery import lowest_points, solid_geoms

LEVELS, SETTLING_SECONDS = 9, 0.8
UNLIMITED = 2 * np.pi  # Radians, for a joint without a range.
CUBE_OF_OPENING, CUBE_OF_REACH = 0.5, 0.08
EMPTY_GAPS = 0.2, 0.7  # Of the cube's side.
_NO_GRIPPER = "has no actuator that opens and closes two jaws; name it in env.gripper"


@dataclass(frozen=True)
class Gripper:
    actuator: int
    hand: int  # The body that carries the jaws.
    arm: np.ndarray  # The joints from the base to the hand.
    ranges: np.ndarray  # [2, joint]: their limits, and those of where their servos can aim.
    geoms: set[int]  # The hand's and the jaws'.
    point: np.ndarray  # [3], in the hand's frame: where a cube's centre is when it is grasped.
    axes: np.ndarray  # [3, 3], likewise: its last column is the approach, and its first the way the jaws close.
    closed: float  # Controls.
    opened: float
    opened_qpos: np.ndarray
    opening: float  # The widest, in metres.
    side: float  # The cube's.
    reach: float  # From the shoulder to `point`, along the links.
    empty: tuple[float, float]  # The actuator's lengths with the jaws at `EMPTY_GAPS`, too near for the cube.


@silenced()
def find_gripper(mj: Any, qpos: np.ndarray, ctrl: np.ndarray, name: str | None, side: float | None) -> Gripper:
    """`ctrl` holds the arm in `qpos`."""
    actuator, hand, arm = _chain(mj, name)
    geoms = [geom for geom in solid_geoms(mj) if hand in _ancestors(mj, mj.geom_bodyid[geom])]
    low, high = _useful_controls(mj, actuator)
    controls = np.linspace(low, high, LEVELS)
    if not geoms:
        raise UserError(f"has no geoms that collide on its gripper, {mj.body(hand).name}; add some, or see env.gripper")
    levels = [_Jaws(mj, hand, geoms, _settled(mj, qpos, ctrl, actuator, control)) for control in controls]
    if levels[0].width() > levels[-1].width():
        levels, controls = levels[::-1], controls[::-1]
    closed, wrist = levels[0], mj.jnt_pos[arm[-1]]
    tip = closed.tip(wrist)
    approach = (tip - wrist) / np.linalg.norm(tip - wrist)
    jaws = closed.jaws_at(tip, levels[LEVELS // 2])
    tips = np.array([[level.carried(tip, body, closed) for body in jaws] for level in levels])  # [level, jaw, 3]
    across = tips[2, 0] - tips[2, 1]
    across -= approach * (approach @ across)
    if np.linalg.norm(across) < 1e-3:
        raise UserError(_NO_GRIPPER)
    across /= np.linalg.norm(across)
    gaps = np.maximum.accumulate((tips[:, 0] - tips[:, 1]) @ across)
    anchors = [*closed.data.xanchor[arm[1:]], closed.in_world(tip)]
    reach = float(np.linalg.norm(np.diff(anchors, axis=0), axis=1).sum())
    side = side or round(min(CUBE_OF_OPENING * gaps[-1], CUBE_OF_REACH * reach), 3)
    if side > 0.9 * gaps[-1]:
        raise UserError(f"opens its gripper by only {gaps[-1]:.3f} m, which is too little for env.cube={side:g}")
    opened = min(int(np.searchsorted(gaps, 2 * side)), LEVELS - 1)
    middle = np.interp(1.4 * side, gaps, tips.mean(1) @ across)
    point = tip + (middle - tip @ across) * across - 0.25 * side * approach
    axes = np.stack([across, np.cross(approach, across), approach], 1)
    ends = float(controls[0]), float(controls[opened]), levels[opened].data.qpos.copy()
    lengths = [level.data.actuator_length[actuator] for level in levels]
    surely, barely = np.interp(side * np.array(EMPTY_GAPS), gaps, lengths)
    sizes = float(gaps[-1]), float(side), reach
    empty = float(surely), float(barely)
    return Gripper(actuator, hand, arm, _ranges(mj, arm), set(geoms), point, axes, *ends, *sizes, empty)


class _Jaws:
    """The gripper in one pose. Points are in the hand's frame."""

    def __init__(self, mj: Any, hand: int, geoms: list[int], data: Any) -> None:
        self.mj, self.hand, self.data = mj, hand, data
        self.points = {geom: self.in_hand(lowest_points(mj, data, geom)) for geom in geoms}
        self.all = np.concatenate(list(self.points.values()))

    def in_hand(self, points: np.ndarray) -> np.ndarray:
        return (points - self.data.xpos[self.hand]) @ self.data.xmat[self.hand].reshape(3, 3)

    def in_world(self, point: np.ndarray) -> np.ndarray:
        return self.data.xpos[self.hand] + self.data.xmat[self.hand].reshape(3, 3) @ point

    def width(self) -> float:
        """How far apart the geoms are."""
        return float(np.array([points.mean(0) for points in self.points.values()]).var(0).sum())

    def tip(self, wrist: np.ndarray) -> np.ndarray:
        """The middle of what is farthest from the wrist."""
        distances = np.linalg.norm(self.all - wrist, axis=1)
        far = self.all[distances > 0.97 * distances.max()]
        return (far.min(0) + far.max(0)) / 2

    def carried(self, point: np.ndarray, body: int, source: "_Jaws") -> np.ndarray:
        """Where a point that a body has in the pose `source` is in this one."""
        own = (source.in_world(point) - source.data.xpos[body]) @ source.data.xmat[body].reshape(3, 3)
        return self.in_hand(self.data.xpos[body] + self.data.xmat[body].reshape(3, 3) @ own)

    def jaws_at(self, tip: np.ndarray, opened: "_Jaws") -> list[int]:
        """The body that is nearest the tip, and the nearest that parts from it. One of them may be the hand."""
        geoms = sorted(self.points, key=lambda geom: np.linalg.norm(self.points[geom] - tip, axis=1).min())
        bodies = self.mj.geom_bodyid[geoms]
        moves = np.array([opened.carried(tip, body, self) for body in bodies])
        parting = np.linalg.norm(moves - moves[0], axis=1)
        return [bodies[0], bodies[np.argmax(parting > 0.4 * parting.max())]]


def _ancestors(mj: Any, body: int) -> list[int]:
    """With the body itself, from the base down."""
    return [*_ancestors(mj, mj.body_parentid[body]), int(body)] if body else []


def _chain(mj: Any, name: str | None) -> tuple[int, int, np.ndarray]:
    """The gripper's actuator, the hand, and the arm's joints. Unless it is named, it carries no other actuator."""
    actuators = Actuators(mj)
    bodies = [set(mj.jnt_bodyid[np.isin(mj.jnt_qposadr, np.flatnonzero(row))]) for row in actuators.positions]
    carriers = {above for own in bodies for body in own for above in _ancestors(mj, body)[:-1]}
    found = [number for number, own in enumerate(bodies) if own and not own & carriers]
    if name is not None:
        found = [number for number, own in enumerate(bodies) if own and mj.actuator(number).name == name]
    if not found:
        raise UserError(
            f"has no actuator {name!r} on a joint or fixed tendon, which env.gripper names" if name else _NO_GRIPPER
        )
    above = _ancestors(mj, min(bodies[found[0]]))[:-1]
    arm = np.array(sorted(joint for joint in actuators.joints if joint >= 0 and mj.jnt_bodyid[joint] in above))
    if len(arm) < 4:
        raise UserError(f"has {len(arm)} joints between its base and its gripper, and needs 4; see env.gripper")
    return found[0], int(mj.jnt_bodyid[arm[-1]]), arm


def _ranges(mj: Any, arm: np.ndarray) -> np.ndarray:
    actuators = Actuators(mj)
    aims = actuators.aims()[:, [actuators.joints.tolist().index(joint) for joint in arm]]
    return joint_ranges(mj, UNLIMITED)[arm].T.clip(*aims)


def _useful_controls(mj: Any, actuator: int) -> np.ndarray:
    """[2]: its `ctrlrange`, unless that is missing, or lets a servo aim far beyond its joint's own range."""
    actuators = Actuators(mj)
    ends, joint = actuators.ctrl_range[:, actuator], actuators.joints[actuator]
    if joint >= 0 and actuators.is_servo[actuator]:
        aiming = actuators.in_joint_terms()
        within = np.sort(aiming.offset[actuator] + aiming.by_position[actuator] * joint_ranges(mj)[joint])
        ends = within.clip(*ends) if np.ptp(ends) > 2 * np.ptp(within) else ends
    if not np.isfinite(ends).all():
        raise UserError(f"has no range for its gripper's actuator, {mj.actuator(actuator).name}; give it a ctrlrange")
    return ends


def _settled(mj: Any, qpos: np.ndarray, ctrl: np.ndarray, actuator: int, control: float) -> Any:
    mj = copy.copy(mj)
    mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT) | int(mujoco.mjtDisableBit.mjDSBL_GRAVITY)
    data = mujoco.MjData(mj)
    data.qpos, data.ctrl = qpos, ctrl
    data.ctrl[actuator] = control
    mujoco.mj_step(mj, data, round(SETTLING_SECONDS / mj.opt.timestep))
    mujoco.mj_kinematics(mj, data)
    return data

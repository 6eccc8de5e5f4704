"""An arm's gripper, found by opening and closing it in MuJoCo."""

import copy
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced
from apg_bench.robots.actuators import Actuators, joint_ranges
from apg_bench.robots.meshes import some_of
from apg_bench.robots.spec_editing import lowest_points, solid_geoms

LEVELS = 9  # The controls at which the gripper is measured, from one end of its range to the other.
SETTLING_SECONDS = 0.8  # At each of them.
UNLIMITED = 2 * np.pi  # Radians, for a joint without a range.
CUBE_OF_OPENING = 0.5  # The default cube's side is at most this share of the widest opening,
CUBE_OF_REACH = 0.08  # and at most this share of the arm's reach.
EMPTY_GAPS = 0.2, 0.7  # The jaws are surely empty, and barely empty, at gaps of these shares of the cube's side.
LEAST_STROKE = 0.25  # How much the gap between two jaws' tips must change, as a share of its widest.
MOST_TURN = 1.25 * np.pi  # A link that turns farther is a wrist, and no jaw.
_ADD_A_GRIPPER = "add a gripper with a finger that an actuator moves, or train env=reach, which needs none"


@dataclass(frozen=True)
class Gripper:
    actuator: int
    hand: int  # The body that carries the jaws.
    arm: np.ndarray  # The joints from the base to the hand.
    ranges: np.ndarray  # [2, joint]: their limits, and those of where their servos can aim.
    geoms: set[int]  # The hand's and the jaws'.
    point: np.ndarray  # [3], in the hand's frame: where a cube's centre is when it is grasped.
    axes: np.ndarray  # [3, 3], likewise: its last column is the approach, and its first the way the jaws close.
    closed: float  # The control that closes it.
    opened: float  # The control that opens it to twice the cube's side, or as far as it goes.
    opened_qpos: np.ndarray
    opening: float  # The widest, in metres.
    side: float  # The cube's.
    reach: float  # From the shoulder to `point`, along the links.
    empty: tuple[float, float]  # The actuator's lengths with the jaws at `EMPTY_GAPS`, too near for the cube.


@silenced()
def find_gripper(
    mj: Any, qpos: np.ndarray, ctrl: np.ndarray, name: str | None, side: float | None, revision: int
) -> Gripper:
    """`ctrl` holds the arm in `qpos`."""
    actuator, hand, arm = _chain(mj, name)
    geoms = [geom for geom in solid_geoms(mj) if hand in _ancestors(mj, mj.geom_bodyid[geom])]
    low, high = _useful_controls(mj, actuator)
    controls = np.linspace(low, high, LEVELS)
    if not geoms:
        raise UserError(f"has no geoms that collide on its gripper, {mj.body(hand).name}; add some, or see env.gripper")
    levels = [_Jaws(mj, hand, geoms, _settled(mj, qpos, ctrl, actuator, control)) for control in controls]
    wrist = mj.jnt_pos[arm[-1]]
    widths = _tip_gaps(levels, wrist) if revision > 2 else np.array([level.spread() for level in levels])
    if revision > 2 and np.ptp(widths) <= LEAST_STROKE * widths.max():
        raise _no_jaws(mj, actuator)
    if widths[0] > widths[-1]:
        levels, controls = levels[::-1], controls[::-1]
    closed = levels[0]
    tip = closed.tip(wrist)
    approach = (tip - wrist) / np.linalg.norm(tip - wrist)
    jaws = closed.jaws_at(tip, levels[LEVELS // 2])
    tips = np.array([[level.carried(tip, body, closed) for body in jaws] for level in levels])  # [level, jaw, 3]
    across = tips[2, 0] - tips[2, 1]
    across -= approach * (approach @ across)
    if np.linalg.norm(across) < 1e-3 or (revision > 2 and max(_turn(levels, body) for body in jaws) > MOST_TURN):
        raise _no_jaws(mj, actuator)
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

    def spread(self) -> float:
        """The variance of the geoms' centres, which revision 2 took for the gap. One swinging jaw misleads it."""
        return float(np.array([points.mean(0) for points in self.points.values()]).var(0).sum())

    def tip(self, wrist: np.ndarray) -> np.ndarray:
        """The middle of what is farthest from the wrist."""
        return _far_end(self.all, wrist)

    def link_tips(self, wrist: np.ndarray) -> dict[int, np.ndarray]:
        """The same for each rigid link."""
        links: dict[int, list[np.ndarray]] = {}
        for geom, points in self.points.items():
            links.setdefault(self.mj.body_weldid[self.mj.geom_bodyid[geom]], []).append(points)
        return {link: _far_end(np.concatenate(points), wrist) for link, points in links.items()}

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


def _far_end(points: np.ndarray, wrist: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(points - wrist, axis=1)
    far = points[distances > 0.97 * distances.max()]
    return (far.min(0) + far.max(0)) / 2


def _tip_gaps(levels: list[_Jaws], wrist: np.ndarray) -> np.ndarray:
    """[level]: from the tip of the link that reaches farthest, to that of the next one that parts from it."""
    half_open = levels[LEVELS // 2]
    tips = sorted(half_open.link_tips(wrist).items(), key=lambda each: -np.linalg.norm(each[1] - wrist))
    paths = np.array([[level.carried(tip, link, half_open) for level in levels] for link, tip in tips])
    gaps = np.linalg.norm(paths - paths[0], axis=2)  # [link, level]
    strokes = np.ptp(gaps, axis=1)
    return gaps[np.argmax(strokes > 0.4 * strokes.max())]


def _turn(levels: list[_Jaws], body: int) -> float:
    """The angle through which a body turns in the hand's frame, over all the levels."""
    axes = np.array([each.data.xmat[each.hand].reshape(3, 3).T @ each.data.xmat[body].reshape(3, 3) for each in levels])
    return float(np.arccos((((axes[1:] * axes[:-1]).sum((1, 2)) - 1) / 2).clip(-1, 1)).sum())


def _no_jaws(mj: Any, actuator: int) -> UserError:
    others = [name for number in _last_actuators(mj) if number != actuator and (name := mj.actuator(number).name)]
    advice = f"name the gripper's actuator in env.gripper, such as {some_of(others)}" if others else _ADD_A_GRIPPER
    return UserError(f"has no jaws that {_name(mj, actuator)} opens and closes; {advice}")


def _name(mj: Any, actuator: int) -> str:
    return mj.actuator(actuator).name or f"actuator {actuator}"


def _ancestors(mj: Any, body: int) -> list[int]:
    """With the body itself, from the base down."""
    return [*_ancestors(mj, mj.body_parentid[body]), int(body)] if body else []


def _moved_bodies(mj: Any) -> list[set[int]]:
    """[actuator]"""
    return [set(mj.jnt_bodyid[np.isin(mj.jnt_qposadr, np.flatnonzero(row))]) for row in Actuators(mj).positions]


def _last_actuators(mj: Any) -> list[int]:
    """The actuators that carry no other actuator."""
    bodies = _moved_bodies(mj)
    carriers = {above for own in bodies for body in own for above in _ancestors(mj, body)[:-1]}
    return [number for number, own in enumerate(bodies) if own and not own & carriers]


def _chain(mj: Any, name: str | None) -> tuple[int, int, np.ndarray]:
    """The gripper's actuator, the hand, and the arm's joints."""
    actuators, bodies, found = Actuators(mj), _moved_bodies(mj), _last_actuators(mj)
    if name is not None:
        found = [number for number, own in enumerate(bodies) if own and mj.actuator(number).name == name]
    if not found and name:
        raise UserError(f"has no actuator {name!r} on a joint or fixed tendon, which env.gripper names")
    if not found:
        raise UserError(f"has no actuator that could move jaws; {_ADD_A_GRIPPER}")
    above = _ancestors(mj, min(bodies[found[0]]))[:-1]
    arm = np.array(sorted(joint for joint in actuators.joints if joint >= 0 and mj.jnt_bodyid[joint] in above))
    if len(arm) < 4:
        raise UserError(
            f"has {len(arm)} joints between its base and {_name(mj, found[0])}, which was taken as its gripper "
            "(env.gripper), and needs 4. An arm without a gripper can train env=reach"
        )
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
        raise UserError(
            f"has no limits on {_name(mj, actuator)}, at the end of its arm. If that moves jaws, give its joint limits "
            f"or the actuator a ctrlrange. Otherwise {_ADD_A_GRIPPER}"
        )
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

"""Which limbs are legs, and which ways are up and forward. It is read from the robot, and not from the file's axes.

Directions are unit vectors in the trunk's frame.
"""

import itertools
import re
from typing import Literal

import mujoco
import numpy as np

from apg_bench.config.fields import Number
from apg_bench.errors import UserError
from apg_bench.physics.model import HINGE, snapped
from apg_bench.robots.legged.limbs import Leg, Limbs

Direction = Literal["x", "y", "z", "-x", "-y", "-z"] | tuple[Number, Number, Number]

ALIKE = 0.85  # The least ratio of the masses of two limbs of one kind.
SIMILAR = 0.5  # The same for a quadruped's front and hind legs, and for their lengths.
PARALLEL = np.cos(np.radians(20))
ON_AXIS = np.cos(np.radians(3))  # A direction so near to one of the trunk's axes is taken as that axis.
ALIGNED = np.cos(np.radians(0.5))  # Two axes this near are the same one, as with an rpy of 1.57.
ELONGATED = 1.15  # A body's length over its width.
_GUESS = "which is a guess, since {}"
_INITIALS = {"left": "l", "right": "r", "front": "f", "fore": "f", "rear": "b", "hind": "b", "back": "b"}
_INITIALS |= {"middle": "m", "mid": "m", "center": "m", "centre": "m"}
_AXES = np.vstack([np.eye(3), -np.eye(3)])


def likely_legs(limbs: Limbs) -> list[Leg]:
    """The heaviest limbs that come in pairs, with any similar ones beside them. Arms hang from above the hips."""
    mj, own = limbs.mj, limbs.own_joints(limbs.ends())
    found = [limbs.to_tip(limbs.leg(end, joints)) for end, joints in own.items() if len(joints)]
    masses = {leg.body: mj.body_subtreemass[mj.jnt_bodyid[leg.joints[0]]] for leg in found}

    def like(leg: Leg, ratio: float) -> list[Leg]:
        def is_like(other: Leg) -> bool:
            sizes = np.array([[masses[each.body], limbs.length_of([each])] for each in (leg, other)])
            return len(other.joints) == len(leg.joints) and bool((sizes.min(0) >= ratio * sizes.max(0)).all())

        return [*filter(is_like, found)]

    if not (paired := [leg for leg in found if len(like(leg, ALIKE)) > 1]):
        return limbs.lowest()
    heaviest = max(paired, key=lambda leg: masses[leg.body])
    alike = like(heaviest, ALIKE)
    hips = np.mean([limbs.hip_of(leg) for leg in alike], 0)
    hanging, feet = _hanging(limbs, alike), {leg.body for leg in alike}
    for leg in like(heaviest, SIMILAR):
        feet |= {leg.body} if _unit(hips - limbs.hip_of(leg)) @ hanging < 0.4 else set()
    return [limbs.to_tip(leg) for leg in limbs.legs_to(sorted(feet))]


def find_up(
    limbs: Limbs, legs: list[Leg], given: Direction | None, is_named: bool, is_posed: bool
) -> tuple[np.ndarray, str]:
    """Which way is up, and a remark if that is a guess.

    It is the file's up, if the robot stands in that. Otherwise it is normal to the plane of the hips, or along a
    biped's legs. The pose may be a keyframe (`is_posed`) that the user chose (`is_named`).
    """
    if given:
        return _vector(given, "env.up"), ""
    in_file = _trunk_axes(limbs)[2]
    if is_named or limbs.stands(legs):
        in_file = _on_axis(in_file, np.cos(1e-3))
        return (in_file, "") if is_named or is_posed else _untilted(limbs, legs, in_file)
    legs = [limbs.to_tip(leg) for leg in legs]
    hips, hanging = _hips(limbs, legs), _hanging(limbs, legs) @ _trunk_axes(limbs)
    _, spreads, directions = np.linalg.svd(hips)
    if len(legs) == 2 or spreads[1] < 0.05 * spreads[0]:
        if np.linalg.norm(hanging) > 0.6:
            return _along_legs(limbs, legs, hanging), ""
        return in_file, _GUESS.format("its legs are folded")
    (ahead, left), normal = _by_names(limbs, legs), directions[2]
    for sign, remark in (
        (np.cross(ahead, left) @ normal, ""),
        (-hanging @ normal, ""),
        (-_hanging_at_mid_range(limbs, legs) @ normal, _GUESS.format("only its joints' ranges tell top from bottom")),
        (in_file @ normal, _GUESS.format("its top and bottom look alike")),
    ):
        if abs(sign) > 0.15:
            return _on_axis(np.sign(sign) * normal, ON_AXIS), remark
    raise UserError("lies on its side, and does not show which way is up; set env.up, as in env.up=y")


def find_axes(limbs: Limbs, legs: list[Leg], up: np.ndarray, given: Direction | None) -> tuple[np.ndarray, str]:
    """[3, 3], whose columns are forward, left and up; and what showed which way is forward."""
    if given:
        if abs((forward := _vector(given, "env.forward")) @ up) > PARALLEL:
            raise UserError(f"has its up along {spelled(up)}, so env.forward cannot be {spelled(forward)}")
        return axes_of(forward, up), "as you set it"
    limbs.at(limbs.qpos)
    legs = [limbs.to_tip(leg) for leg in legs]
    ahead, left = _by_names(limbs, legs)
    # Left and right hips mirror each other, so the line between them is a surer axis than that from hind to front.
    if left.any() and abs(left @ up) < 0.5:
        forward = np.cross(left, up)
        return _snapped_axes(forward * np.sign(forward @ ahead or 1), up), "by its legs' names"
    if ahead.any() and abs(ahead @ up) < 0.5:
        return _snapped_axes(ahead, up), "by its legs' names"
    forward = _long_axis(limbs, legs, up)
    by_toes, by_knees = _by_toes(limbs, legs, forward), _by_knees(limbs, legs, forward, up)
    if sign := by_toes or by_knees:
        return _snapped_axes(sign * forward, up), "by its toes" if by_toes else "by its knees"
    sign = np.sign(next(part for part in forward if abs(part) > 0.5))
    return _snapped_axes(sign * forward, up), _GUESS.format("its front and back look alike")


def axes_of(forward: np.ndarray, up: np.ndarray) -> np.ndarray:
    forward = _unit(forward - up * (up @ forward))
    return snapped(np.stack([forward, np.cross(up, forward), up], 1))


def upright(qpos: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The same pose, with the trunk turned so that its forward, left and up are the world's x, y and z."""
    mujoco.mju_mat2Quat(turn := np.empty(4), axes.T.flatten())
    return np.concatenate([qpos[:3], turn, qpos[7:]])


def is_sprawled(limbs: Limbs, legs: list[Leg], up: np.ndarray) -> bool:
    """Whether the legs swing about vertical hips, as an insect's do. `up` is in the world's axes."""
    hips = [leg.joints[0] for leg in legs]
    is_vertical = (limbs.mj.jnt_type[hips] == HINGE) & (np.abs(limbs.data.xaxis[hips] @ up) > PARALLEL)
    return len(legs) > 2 and bool(is_vertical.all())


def spelled(direction: np.ndarray) -> str:
    """The direction as a value of env.forward or env.up."""
    if (_AXES @ direction).max() > 1 - 1e-6:
        return ["x", "y", "z", "-x", "-y", "-z"][(_AXES @ direction).argmax()]
    return str((direction.round(3) + 0).tolist()).replace(" ", "")


def _by_names(limbs: Limbs, legs: list[Leg]) -> tuple[np.ndarray, np.ndarray]:
    """Forward and left, each zero if the names of the legs' parts do not say it."""
    mj, hips = limbs.mj, _hips(limbs, legs)
    each_legs = ([mj.body(leg.body).name, *(mj.joint(j).name for j in leg.joints)] for leg in legs)
    for names in zip(*each_legs, strict=False):
        ahead = left = np.zeros(3)
        # An "r" is right where other legs have an "l" in its place, and rear where they have an "f".
        for letters in zip(*map(_initials, names), strict=False):
            if set(letters) == {"l", "r"} and 2 * letters.count("l") == len(letters):
                left = _unit(np.where(np.equal(letters, "l"), 1, -1) @ hips)
            elif {"f"} < set(letters) <= set("fmcrhb"):
                ahead = _unit(np.equal(letters, "f") @ hips)
        if ahead.any() or left.any():
            return ahead, left
    return np.zeros(3), np.zeros(3)


def _initials(name: str) -> str:
    """ "front_left_knee", "FL_calf" and "legFrontLeft" all give "fl"."""
    words = [word.lower() for word in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
    return "".join(_INITIALS.get(word, word * (len(word) <= 2)) for word in words)


def _long_axis(limbs: Limbs, legs: list[Leg], up: np.ndarray) -> np.ndarray:
    """Forward or backward: across a biped's hips, or across parallel knees, or else along the body."""
    hips, turn = _hips(limbs, legs), _trunk_axes(limbs)
    hips -= np.outer(hips @ up, up)
    _, spreads, directions = np.linalg.svd(hips)
    if len(legs) == 2:
        return np.cross(directions[0], up)
    knees = limbs.data.xaxis[[leg.joints[-1] for leg in legs]] @ turn
    are_parallel = (np.abs(knees @ knees[0]) > PARALLEL).all() and abs(knees[0] @ up) < 0.5
    if are_parallel and not is_sprawled(limbs, legs, turn @ up):
        return _unit(np.cross(np.sign(knees @ knees[0]) @ knees, up))
    if spreads[0] > ELONGATED * spreads[1]:
        return directions[0]
    # The hips form a ring with no long axis, so forward is taken midway between two neighbouring hips.
    ring = hips[np.argsort(np.arctan2(hips @ directions[1], hips @ directions[0]))]
    return max(map(_unit, ring + np.roll(ring, 1, 0)), key=lambda between: between @ [1, 0.01, 0.001])


def _by_toes(limbs: Limbs, legs: list[Leg], forward: np.ndarray) -> float:
    """1 if a biped's feet reach farther along `forward` than back from the ankles, -1 if the reverse, or 0."""
    if len(legs) != 2 or len(legs[0].joints) < 4:
        return 0
    data = limbs.data
    reach = [data.geom_xpos[limbs.geoms_of(leg.body)].mean(0) - data.xanchor[leg.joints[-1]] for leg in legs]
    ahead = np.mean(reach, 0) @ _trunk_axes(limbs) @ forward / limbs.length_of(legs)
    return np.sign(ahead) * (abs(ahead) > 0.015)


def _by_knees(limbs: Limbs, legs: list[Leg], forward: np.ndarray, up: np.ndarray) -> float:
    """As `_by_toes`. In the middle of their ranges, a biped's knees point forwards, and a quadruped's backwards."""
    mj, left, bends = limbs.mj, _trunk_axes(limbs) @ np.cross(up, forward), []
    if is_sprawled(limbs, legs, _trunk_axes(limbs) @ up):
        return 0
    for leg in legs:
        knee = leg.joints[np.abs(limbs.data.xaxis[leg.joints] @ left) > PARALLEL][1:2]
        pose, addresses = limbs.qpos.copy(), mj.jnt_qposadr[knee]
        pose[addresses] = np.where(mj.jnt_limited[knee], mj.jnt_range[knee].mean(1), pose[addresses])
        anchor = limbs.at(pose).xanchor[knee].sum(0)
        thigh, shin = _unit(anchor - limbs.hip_of(leg)), _unit(limbs.point_of(leg) - anchor)
        bends.append(np.cross(thigh, shin) @ left * len(knee))
    limbs.at(limbs.qpos)
    are_alike = min(bends) > 0.2 or max(bends) < -0.2
    return np.sign(bends[0]) * (1 if len(legs) == 2 else -1) * are_alike


def _untilted(limbs: Limbs, legs: list[Leg], in_file: np.ndarray) -> tuple[np.ndarray, str]:
    """A robot that is drawn tilted may still stand. Its up is where its hinges and its legs agree that it is."""
    legs = [limbs.to_tip(leg) for leg in legs]
    limbs.at(np.concatenate([limbs.qpos[:7], limbs.mj.qpos0[7:]]))
    axes, turn = _hinge_axes(limbs, legs), _trunk_axes(limbs)
    # A flat foot's tip is its toe, which is not below the hip.
    ends = [limbs.data.xanchor[leg.joints[-1]] if len(leg.joints) > 3 else limbs.point_of(leg) for leg in legs]
    by_legs = _unit(np.mean([limbs.hip_of(leg) - end for leg, end in zip(legs, ends, strict=True)], 0)) @ turn
    _, spreads, directions = np.linalg.svd(_hips(limbs, legs))
    limbs.at(limbs.qpos)
    if len(legs) > 2 and spreads[1] > 0.05 * spreads[0]:
        by_legs = directions[2] * np.sign(directions[2] @ in_file)
    nearest = axes[(axes @ by_legs).argmax()]
    if (axes @ in_file).max() > ALIGNED or by_legs @ in_file > ALIGNED:
        return in_file, ""
    if nearest @ by_legs > max(ON_AXIS, in_file @ by_legs):
        return _on_axis(nearest, ALIGNED), ""
    return in_file, _GUESS.format("its legs and their hinges are tilted from that") * bool(by_legs @ in_file < ON_AXIS)


def _along_legs(limbs: Limbs, legs: list[Leg], hanging: np.ndarray) -> np.ndarray:
    """A biped's up."""
    axes = _hinge_axes(limbs, legs)
    nearest = axes[(axes @ hanging).argmin()]
    return _on_axis(nearest if -nearest @ _unit(hanging) > PARALLEL else -_unit(hanging), ON_AXIS)


def _hinge_axes(limbs: Limbs, legs: list[Leg]) -> np.ndarray:
    """[axis, 3]: candidates for up. A leg's hinges are nearly always vertical or horizontal."""
    hinges = limbs.data.xaxis[legs[0].joints] @ _trunk_axes(limbs)
    crossed = [np.cross(*two) for two in itertools.combinations(hinges, 2) if abs(two[0] @ two[1]) < 0.1]
    return np.array([sign * _unit(each) for each in (*hinges, *crossed) for sign in (1, -1)])


def _hanging_at_mid_range(limbs: Limbs, legs: list[Leg]) -> np.ndarray:
    """As `_hanging`, in the trunk's frame. Most of a leg's travel is below the body."""
    mj, pose = limbs.mj, limbs.qpos.copy()
    pose[7:] = np.where(mj.jnt_limited[1:], mj.jnt_range[1:].mean(1), pose[7:])
    limbs.at(pose)
    hanging = _hanging(limbs, legs) @ _trunk_axes(limbs)
    limbs.at(limbs.qpos)
    return hanging


def _hanging(limbs: Limbs, legs: list[Leg]) -> np.ndarray:
    """[3], in the world's axes: the mean way from a hip to its foot, as a share of the legs' length."""
    return np.mean([limbs.point_of(leg) - limbs.hip_of(leg) for leg in legs], 0) / max(limbs.length_of(legs), 1e-9)


def _hips(limbs: Limbs, legs: list[Leg]) -> np.ndarray:
    """[leg, 3], from their middle."""
    hips = np.array([limbs.hip_of(leg) for leg in legs]) @ _trunk_axes(limbs)
    return hips - hips.mean(0)


def _trunk_axes(limbs: Limbs) -> np.ndarray:
    return limbs.data.xmat[limbs.trunk].reshape(3, 3).copy()


def _snapped_axes(forward: np.ndarray, up: np.ndarray) -> np.ndarray:
    return axes_of(_on_axis(axes_of(forward, up)[:, 0], ON_AXIS), up)


def _on_axis(direction: np.ndarray, cosine: float) -> np.ndarray:
    return _AXES[(_AXES @ direction).argmax()] + 0.0 if (_AXES @ direction).max() > cosine else direction


def _vector(direction: Direction, key: str) -> np.ndarray:
    if isinstance(direction, str):
        return _AXES["xyz".index(direction[-1]) + 3 * direction.startswith("-")] + 0.0
    if not any(direction):
        raise UserError(f"cannot have a {key} of zero")
    return _unit(np.array(direction, float))


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / length if (length := np.linalg.norm(vector)) > 1e-9 else 0 * vector

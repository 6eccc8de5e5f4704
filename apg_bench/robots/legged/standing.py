"""A pose to stand in, for a file that has none. The robot is upright, and faces along the world's x axis."""

import itertools
from collections.abc import Callable

import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import HINGE
from apg_bench.robots.legged.limbs import Errors, Leg, Limbs
from apg_bench.robots.legged.orientation import PARALLEL, is_sprawled

LOWEST = 0.2  # A robot whose hips are lower than this share of its legs' length is lying down.
STRETCHED = 0.97  # Of a leg's full length.
NEARLY_STRETCHED = 0.88  # Too much for a quadruped, whose feet must reach out in a stride.
BIPED_BEND = 0.93  # The share of that length to which a biped's stretched leg is bent.
OTHER_BEND = 0.72
SPRAWL = 0.5  # How far out and down an insect's foot is from its second joint, as a share of the leg from there on.
OFF_BALANCE = 0.15  # From the middle of the feet to the centre of mass, along the floor, as a share of its height.
MIRRORED = 0.03  # Of a leg's length: how far the two sides of a symmetric robot may differ.
ONE_HIP = 0.3  # Of a leg's length: two limbs that hang so close together are one leg.
STARTS = 6  # Random starts of the search for a leg's pose.
SEARCH_STEPS = 25  # A search for a pose at full stretch would creep on for hundreds.
UP = np.array([0, 0, 1.0])
MIRROR = np.array([1, -1, 1])  # It swaps left and right.


def find_pose(limbs: Limbs, legs: list[Leg]) -> np.ndarray:
    """The file's pose, changed no more than it takes to stand on bent legs, evenly and in balance."""
    qpos = _mirrored(limbs, legs, limbs.qpos) if len(legs) == 2 else limbs.qpos
    has_ankles = len(legs) == 2 or len(legs[0].joints) > 3
    legs, stands = _with_soles(limbs, legs, qpos), limbs.stands(legs, qpos)
    if has_ankles and are_straight(limbs, legs):
        qpos = bent(limbs, legs)
    elif not stands or (not has_ankles and are_straight(limbs, legs, NEARLY_STRETCHED)):
        qpos = _levelled(limbs, legs, _mirrored(limbs, legs, _unfolded(limbs, legs)))
    moved = balanced(limbs, _with_soles(limbs, legs, qpos), qpos)
    return _mirrored(limbs, legs, qpos if moved is None else moved)


def are_straight(limbs: Limbs, legs: list[Leg], share: float = STRETCHED) -> bool:
    """Whether the legs hang straight down, before any joint is moved into its range."""
    limbs.at(_unbent(limbs))
    hips, feet = [limbs.hip_of(leg) for leg in legs], [limbs.point_of(leg) for leg in legs]
    for leg, hip, foot in zip(legs, hips, feet, strict=True):
        drop = hip[2] - foot[2]
        if np.linalg.norm((hip - foot)[:2]) > 0.6 * drop:
            return False
        if not limbs.is_clipped:
            limbs.reaching(leg, foot - 0.2 * drop * UP)
            if drop < share * (hip[2] - limbs.point_of(leg)[2]):
                return False
    return True


def bent(limbs: Limbs, legs: list[Leg]) -> np.ndarray:
    """Bends straight legs, by raising each foot straight up."""
    straight, qpos, random = _unbent(limbs), limbs.qpos.copy(), np.random.default_rng(0)
    for leg in legs:
        addresses = limbs.mj.jnt_qposadr[leg.joints]
        qpos[addresses] = _raised(limbs, leg, straight, len(legs) == 2, random)[addresses]
    return qpos


def balanced(limbs: Limbs, legs: list[Leg], qpos: np.ndarray) -> np.ndarray | None:
    """The pose with its feet moved to below its centre of mass, or None if they are about there."""
    limbs.at(qpos)
    feet, moved = np.array([limbs.point_of(leg) for leg in legs]), qpos.copy()
    offset = limbs.centre_of_mass() - feet.mean(0)
    if np.linalg.norm(offset[:2]) < OFF_BALANCE * offset[2]:
        return None
    for leg, foot in zip(legs, feet, strict=True):
        moved += limbs.reaching(leg, foot + offset * [1, 1, 0], rest=qpos)[0] - qpos
    return moved


def sharing_a_hip(limbs: Limbs, legs: list[Leg]) -> tuple[Leg, Leg] | None:
    """Two limbs on one side, whose parallel hips are closer than two legs' could be."""
    limbs.at(limbs.qpos)
    middle, length = np.mean([limbs.hip_of(leg) for leg in legs], 0), limbs.length_of([*map(limbs.to_tip, legs)])
    for pair in itertools.combinations(legs, 2) if not is_sprawled(limbs, legs, UP) else ():
        first, second = (limbs.hip_of(leg) - middle for leg in pair)
        are_parallel = abs(np.dot(*limbs.data.xaxis[[leg.joints[0] for leg in pair]])) > PARALLEL
        if are_parallel and first[1] * second[1] > 0 and np.linalg.norm(first - second) < ONE_HIP * length:
            return pair
    return None


def _unfolded(limbs: Limbs, legs: list[Leg]) -> np.ndarray:
    """A standing pose that is built from nothing, for legs that are folded or splayed in the file's pose."""
    qpos, sprawls = limbs.qpos.copy(), is_sprawled(limbs, _with_soles(limbs, legs, limbs.qpos), UP)
    middle = np.mean([limbs.hip_of(leg) for leg in legs], 0)
    _require_mirrored_hips(limbs, legs)
    for leg in legs:
        limbs.at(limbs.qpos)
        leg, addresses, outward = limbs.to_tip(leg), limbs.mj.jnt_qposadr[leg.joints], limbs.hip_of(leg) - middle
        pose = _sprawling(limbs, leg, outward) if sprawls else _hanging_straight(limbs, leg, np.sign(outward[1]))
        if not sprawls and leg.joints[-1] not in limbs.pinned:  # A knee that is given sets the height.
            pose = _raised(limbs, leg, pose, len(legs) == 2, np.random.default_rng(0), spread=1.5)
        qpos[addresses] = pose[addresses]
    return qpos


def _hanging_straight(limbs: Limbs, leg: Leg, side: float) -> np.ndarray:
    """With its knee's axis across the body. The knee may pass its range for this, as few can straighten."""
    knee, hip, length = leg.joints[-1], limbs.hip_of(leg), limbs.length_of([leg])
    is_hinge, limits = limbs.mj.jnt_type[knee] == HINGE, limbs.ranges[knee].copy()

    def errors() -> np.ndarray:
        return np.array([(limbs.point_of(leg) - hip)[2] / length + 1.2, *10 * is_hinge * limbs.data.xaxis[knee, ::2]])

    if is_hinge and len(leg.joints) > 1 and knee not in limbs.pinned:
        limbs.ranges[knee] = limits.mean() - np.pi, limits.mean() + np.pi
    # Turned half-way round at the hip, a leg hangs as straight, but under the body.
    pose = _best(limbs, leg, errors, limbs.qpos, lambda: -1e-2 * side * (limbs.point_of(leg) - hip)[1] / length, 1e-3)
    limbs.ranges[knee] = limits
    return pose


def _require_mirrored_hips(limbs: Limbs, legs: list[Leg]) -> None:
    """A hip's axis is the same in every pose. One that is turned by mistake would get a pose that cannot walk."""
    for left, right in _pairs(limbs, legs):
        hips = [left.joints[0], right.joints[0]]
        if (cosine := abs(limbs.data.xaxis[hips[0]] * MIRROR @ limbs.data.xaxis[hips[1]])) < PARALLEL:
            first, second = (limbs.mj.joint(hip).name for hip in hips)
            raise UserError(
                f"does not stand in its own pose, and the axes of {first} and {second} are "
                f"{np.degrees(np.arccos(cosine)):.0f} degrees from mirroring each other. Mend their frames in the "
                "file, or give a whole standing pose as env.pose"
            )


def _pairs(limbs: Limbs, legs: list[Leg]) -> list[tuple[Leg, Leg]]:
    """Each left leg, with the one whose hip is nearest its own hip's mirror image."""
    hips = np.array([limbs.hip_of(leg) for leg in legs])
    hips -= hips.mean(0)
    images = np.linalg.norm(hips[:, None] * MIRROR - hips, axis=2).argmin(1)
    pairs = zip(legs, hips, images, strict=True)
    return [(leg, legs[image]) for leg, hip, image in pairs if hip[1] > 0 and legs[image] is not leg]


def _raised(
    limbs: Limbs, leg: Leg, straight: np.ndarray, is_biped: bool, random: np.random.Generator, spread: float = 0.7
) -> np.ndarray:
    """A biped's knee goes forwards, and others' backwards, where the limits allow."""
    limbs.at(straight)
    foot, tries = limbs.point_of(leg), []
    target = foot + (1 - (BIPED_BEND if is_biped else OTHER_BEND)) * (limbs.hip_of(leg)[2] - foot[2]) * UP
    for _ in range(STARTS):
        pose, cost = limbs.reaching(leg, target, random.normal(0, spread, len(leg.joints)), straight)
        knee_ahead = (limbs.data.xanchor[limbs.moving(leg)[int(spread > 1) :], 0] - foot[0]).sum()
        tries.append((cost - 1e-3 * np.sign(knee_ahead) * (1 if is_biped else -1), pose))
    return min(tries, key=lambda each: each[0])[1]


def _sprawling(limbs: Limbs, leg: Leg, outward: np.ndarray) -> np.ndarray:
    """A pose with the foot out and down, and the knee high."""
    outer = leg._replace(joints=leg.joints[1:]) if len(leg.joints) > 1 else leg
    length, along = limbs.length_of([outer]), (limbs.point_of(leg) - limbs.hip_of(leg)) * [1, 1, 0]
    along = along if along @ outward > 0.1 * length * np.linalg.norm(outward) else outward * [1, 1, 0]
    target = limbs.hip_of(outer) + SPRAWL * length * (along / np.linalg.norm(along) - UP)

    def knee_drop() -> float:
        return 1e-2 * (limbs.hip_of(leg)[2] - limbs.data.xanchor[leg.joints[-1], 2]) / length

    return _best(limbs, leg, lambda: (limbs.point_of(leg) - target) / length, limbs.qpos, knee_drop)


def _levelled(limbs: Limbs, legs: list[Leg], qpos: np.ndarray) -> np.ndarray:
    """With all soles as high as the highest, which the others can reach by bending."""
    for leg in _with_soles(limbs, legs, qpos):
        limbs.at(qpos)
        lift = limbs.soles_of(legs).max() - limbs.soles_of([leg])[0]
        if lift > 1e-3 * limbs.height_of(legs):
            qpos = limbs.reaching(leg, limbs.point_of(leg) + lift * UP, rest=qpos)[0]
    return qpos


def _mirrored(limbs: Limbs, legs: list[Leg], qpos: np.ndarray) -> np.ndarray:
    """Each right leg becomes the mirror image of its left one, if it can, and unless the user has posed either."""
    limbs.at(qpos)
    middle, length = np.mean([limbs.hip_of(leg) for leg in legs], 0), limbs.length_of([*map(limbs.to_tip, legs)])
    for left, right in _pairs(limbs, legs):
        if len(left.joints) != len(right.joints) or {*left.joints, *right.joints} & limbs.pinned.keys():
            continue
        errors = _mirror_errors(limbs, left, right, middle, length)
        if (before := np.abs(errors()).max()) > 2e-3:
            image = _best(limbs, right, errors, qpos, lambda: 0.0, 1e-4)
            limbs.at(image)
            qpos = image if np.abs(errors()).max() < min(MIRRORED, before / 2) else qpos
        limbs.at(qpos)
    return qpos


def _mirror_errors(limbs: Limbs, left: Leg, right: Leg, middle: np.ndarray, length: float) -> Errors:
    """It compares the lines of the joints' axes, since a file may anchor a joint anywhere on its line."""
    data = limbs.data

    def centre(leg: Leg) -> np.ndarray:
        return data.geom_xpos[limbs.geoms_of(leg.body)].mean(0) - middle

    axes, anchors, foot = data.xaxis[left.joints] * MIRROR, (data.xanchor[left.joints] - middle) * MIRROR, centre(left)

    def errors() -> np.ndarray:
        apart = np.cross(data.xanchor[right.joints] - middle - anchors, axes) / length
        turned = np.cross(data.xaxis[right.joints], axes)
        return np.concatenate([*turned, *apart, (centre(right) - foot * MIRROR) / length])

    return errors


def _best(
    limbs: Limbs, leg: Leg, errors: Errors, rest: np.ndarray, penalty: Callable[[], float], pull: float = 0.01
) -> np.ndarray:
    """Multi-start inverse kinematics, from `rest` and from random poses. The solution with the least cost wins.

    `penalty` is added to each solution's cost, to choose between solutions that fit equally well.
    """
    own, random = rest[limbs.mj.jnt_qposadr[leg.joints]], np.random.default_rng(0)
    (low, high), tries = limbs.ranges[leg.joints].T, []
    for start in (own, *random.uniform(low, high, (STARTS, len(own)))):
        pose, cost = limbs.solve(leg, errors, rest, start - own, pull, SEARCH_STEPS)
        tries.append((cost + penalty(), pose))
    return min(tries, key=lambda each: each[0])[1]


def _with_soles(limbs: Limbs, legs: list[Leg], qpos: np.ndarray) -> list[Leg]:
    limbs.at(qpos)
    return [limbs.leg(leg.body, leg.joints) for leg in legs]


def _unbent(limbs: Limbs) -> np.ndarray:
    """The file's pose, unless a range has bent it."""
    return np.concatenate([limbs.qpos[:7], limbs.mj.qpos0[7:]]) if limbs.is_clipped else limbs.qpos

"""A legged robot's legs and standing pose, found from its model. The trunk is the body with the free joint."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import BALL, FREE, HINGE, snapped
from apg_bench.robots.actuators import joint_ranges
from apg_bench.robots.legged import orientation, standing
from apg_bench.robots.legged.limbs import ADD_SHAPES, NEAR_FLOOR, Leg, Limbs
from apg_bench.robots.meshes import some_of
from apg_bench.robots.stance import lowered_to_the_floor, require_gravity_down, upright_axes

POSES = 1000  # Random poses that `likely_contacts` tries.
POSE_SPREAD = 0.2  # Their standard deviation about the standing pose, in radians.
LIKELY = 0.005  # The share of those poses in which two geoms must touch to be kept as a pair.
MOST_PAIRS = 24
PAST_LIMIT = 0.01  # Radians by which a given angle may pass its joint's range, as a rounded one does.
FAR_ORIGIN = 0.6  # From the trunk's origin to the middle of the hips, as a share of their height.
_FOR_AN_ARM = "an arm can train env=reach or env=pick"


class Given(NamedTuple):
    """The user's keys."""

    feet: list[str] | None
    pose: dict[str, float]
    keyframe: str | None
    forward: orientation.Direction | None
    up: orientation.Direction | None


class Knee(NamedTuple):
    """A leg's last joint, which on a biped is the ankle."""

    body: int
    point: np.ndarray  # [3], in the body's frame.
    radius: float  # How far the links above the foot reach below that point.
    clearance: float  # Those links' distance from the floor, when standing.


@dataclass(frozen=True)
class Morphology:
    legs: list[Leg]
    qpos: np.ndarray  # Standing, and just touching the floor.
    floor: float
    height: float  # Of the hips above the floor.
    axes: np.ndarray  # [3, 3]: its columns are forward, left and up, in the trunk's frame.
    feet: np.ndarray  # [leg, 3]: their points, from the trunk's origin and above the floor, in the world's axes.
    toes: np.ndarray  # [leg, 3]: forward when standing, in each foot's frame.
    is_bent: bool  # Whether the legs were bent from the file's pose.
    facing: str = ""  # What showed which way is forward.
    up_remark: str = ""  # Why up is a guess, if it is one.
    couples: bool = False  # Whether a joint that is tied to another follows it.
    wheels: tuple[int, ...] = ()  # Joints that are held, so that the robot walks on their wheels.
    # The point whose speed and height count, in the trunk's frame. A CAD export may have its origin anywhere.
    centre: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @property
    def is_biped(self) -> bool:
        return len(self.legs) == 2


def find_morphology(mj: Any, start: np.ndarray, given: Given) -> Morphology:
    """`start` is the file's pose. The robot is stood up facing along the world's x axis, however the file turns it."""
    _check_joints(mj)
    require_gravity_down(mj)
    pinned = _given_angles(mj, given.pose)
    limbs = Limbs(mj, start, pinned)
    if not given.feet:
        _check_limbs(limbs)
    legs = limbs.named(given.feet) if given.feet else orientation.likely_legs(limbs)
    is_posed = not np.allclose(start[7:], mj.qpos0[7:])
    if not given.keyframe and not limbs.stands(legs) and (reference := Limbs(mj, mj.qpos0, pinned)).stands(legs):
        limbs, is_posed = reference, False  # The keyframe sits or lies.
    up, up_remark = orientation.find_up(limbs, legs, given.up, bool(given.keyframe), is_posed)
    if not given.feet:
        level = orientation.axes_of(np.eye(3)[np.abs(up).argmin()], up)  # Any heading will do.
        legs = Limbs(mj, orientation.upright(limbs.qpos, level), pinned).with_others_on_the_floor(legs)
    wheels = _wheels(limbs, legs, up, are_named=bool(given.feet))
    legs = [leg._replace(joints=leg.joints[~np.isin(leg.joints, wheels)]) for leg in legs]
    axes, facing = orientation.find_axes(limbs, legs, up, given.forward)
    limbs = Limbs(mj, orientation.upright(limbs.unclipped, axes), pinned)
    if not given.feet:
        _refuse_linkage(limbs, legs)
    is_given = given.keyframe or all(joint in pinned for leg in legs for joint in leg.joints)
    qpos = limbs.qpos if is_given else standing.find_pose(limbs, legs)
    qpos = lowered_to_the_floor(mj, limbs.data, np.concatenate([[0, 0], limbs.posed(qpos)[2:]]))
    limbs.at(qpos)
    legs = [limbs.leg(leg.body, leg.joints) for leg in legs]
    _check_stance(limbs, legs)
    morphology = _measured(limbs, legs, qpos, axes, is_bent=not np.allclose(qpos[7:], limbs.qpos[7:], atol=0.02))
    hips = np.mean([limbs.hip_of(leg) for leg in legs], 0) - qpos[:3]
    centre = snapped(axes @ hips) * (np.linalg.norm(hips) > FAR_ORIGIN * morphology.height)
    return replace(morphology, facing=facing, up_remark=up_remark, couples=True, wheels=wheels, centre=centre)


def find_morphology_of_revision_2(mj: Any, start: np.ndarray, given: Given) -> Morphology:
    """As release eedc99c did, for its stored runs: the robot faces x, and its feet are whatever is lowest."""
    _check_joints(mj)
    poses = [start] if given.keyframe else [start, mj.qpos0]
    limbs = max((Limbs(mj, each, couples=False) for each in poses), key=lambda each: len(each.near_floor()))
    legs = limbs.named(given.feet) if given.feet else limbs.lowest()
    is_bent = not given.keyframe and standing.are_straight(limbs, legs)
    qpos = standing.bent(limbs, legs) if is_bent else limbs.qpos
    if not given.keyframe and (balanced := standing.balanced(limbs, legs, qpos)) is not None:
        qpos, is_bent = balanced, True
    for name, angle in given.pose.items():
        qpos[mj.jnt_qposadr[_joint_named(mj, name)]] = angle
    qpos = lowered_to_the_floor(mj, limbs.data, qpos)
    return _measured(limbs, legs, qpos, upright_axes(limbs.at(qpos).xmat[limbs.trunk].reshape(3, 3)), is_bent)


def _measured(limbs: Limbs, legs: list[Leg], qpos: np.ndarray, axes: np.ndarray, is_bent: bool) -> Morphology:
    data = limbs.at(qpos)
    floor, hips = min(limbs.lowest_of(leg.geoms) for leg in legs), np.mean([limbs.hip_of(leg)[2] for leg in legs])
    feet = np.array([limbs.point_of(leg) for leg in legs]) - [*qpos[:2], floor]
    forward = data.xmat[limbs.trunk].reshape(3, 3) @ axes[:, 0]
    toes = np.array([forward @ data.xmat[leg.body].reshape(3, 3) for leg in legs])
    return Morphology(legs, qpos, float(floor), float(hips - floor), axes, feet, toes, is_bent)


def _check_joints(mj: Any) -> None:
    if mj.jnt_type[0] != FREE:
        raise UserError("has a fixed base; if it has legs, name the body to set free in env.trunk")
    if (mj.jnt_type[1:] <= BALL).any():
        raise UserError("has a ball joint or a second free one, and may have only hinges and slides below its trunk")


def _check_limbs(limbs: Limbs) -> None:
    mj, ends = limbs.mj, limbs.ends(with_shapeless=True)
    if len(ends) < 2:
        raise UserError(f"has fewer than two legs, since its joints form one chain; {_FOR_AN_ARM}")
    own = {end: joints for end, joints in limbs.own_joints(ends).items() if len(joints)}
    if len(own) < 2 and len(limbs.ends()) < 3:
        raise UserError(f"has fewer than two limbs with motors, so it cannot walk; {_FOR_AN_ARM}")
    masses = {end: mj.body_subtreemass[mj.jnt_bodyid[joints[0]]] for end, joints in own.items()}
    bare = [end for end, joints in own.items() if not limbs.shapes_below(joints[0])]
    if len(bare) > 1 and sum(map(masses.__getitem__, bare)) > sum(masses.values()) / 2:
        names = some_of([mj.body(end).name for end in bare])
        raise UserError(f"has no shapes that collide on the limbs that end in {names}; {ADD_SHAPES}")


def _joint_named(mj: Any, name: str) -> int:
    if (joint := mujoco.mj_name2id(mj, mujoco.mjtObj.mjOBJ_JOINT, name)) < 1:
        raise UserError(f"has no hinge or slide {name!r}, which env.pose names")
    return joint


def _given_angles(mj: Any, pose: dict[str, float]) -> dict[int, float]:
    angles, ranges = {_joint_named(mj, name): angle for name, angle in pose.items()}, joint_ranges(mj, 2 * np.pi)
    for joint, angle in angles.items():
        (low, high), name = ranges[joint], mj.joint(joint).name
        if not low - PAST_LIMIT <= angle <= high + PAST_LIMIT:
            unit = " The angle is in radians." if low <= np.radians(angle) <= high and abs(angle) > np.pi else ""
            raise UserError(f"cannot stand with env.pose.{name}={angle:g}: its range is {low:.3g} to {high:.3g}.{unit}")
    return angles


def _wheels(limbs: Limbs, legs: list[Leg], up: np.ndarray, are_named: bool) -> tuple[int, ...]:
    """The wheels' joints. Only a user who names wheels as feet means the robot to walk on them."""
    wheeled = {leg.body: joint for leg in legs if (joint := limbs.wheel_joint(leg)) is not None}
    names = ", ".join(limbs.mj.body(body).name for body in wheeled)
    data = limbs.at(limbs.qpos)
    is_vertical = np.abs(data.xaxis @ data.xmat[limbs.trunk].reshape(3, 3) @ up) > orientation.PARALLEL
    steering = np.flatnonzero(is_vertical & (limbs.mj.jnt_type == HINGE))  # These cannot lift a wheel.
    if any({*leg.joints} <= {wheeled[leg.body], *steering} for leg in legs if leg.body in wheeled):
        raise UserError(f"has wheels ({names}) and no legs; env=walk cannot drive, but a ModelTask of your own can")
    if wheeled and not are_named:
        advice = "to walk on them locked, list them in env.feet"
        raise UserError(f"has wheels ({names}), and env=walk cannot drive; {advice}")
    return tuple(wheeled.values())


def _refuse_linkage(limbs: Limbs, legs: list[Leg]) -> None:
    if pair := standing.sharing_a_hip(limbs, legs):
        raise UserError(
            "has two limbs on one hip, {} and {}, as a closed linkage does. A URDF cannot close a loop, and env=walk "
            "cannot work one out: give an MJCF file that connects them, with env.keyframe and with one foot of each "
            "leg in env.feet".format(*(limbs.mj.body(leg.body).name for leg in pair))
        )


def _check_stance(limbs: Limbs, legs: list[Leg]) -> None:
    mj, soles, height = limbs.mj, [limbs.lowest_of(leg.geoms) for leg in legs], limbs.height_of(legs)
    advice = "give a standing pose as env.keyframe or env.pose, or set env.feet or env.up"
    if height < standing.LOWEST * limbs.length_of(legs):
        raise UserError(f"lies flat, with its hips {height:.2f} m above its feet; {advice}")
    if raised := [leg.body for leg, sole in zip(legs, soles, strict=True) if sole > min(soles) + NEAR_FLOOR * height]:
        names = ", ".join(mj.body(body).name for body in raised)
        raise UserError(f"stands on {len(legs) - len(raised)} of its {len(legs)} legs, with {names} raised; {advice}")
    if (body := limbs.below_the_feet(legs)) is not None:
        shape = "" if limbs.geoms_of(mj.body_weldid[body]) else ", which has no shape that collides,"
        raise UserError(f"has its {mj.body(body).name}{shape} lower than its feet; {advice}")


def lifts(mj: Any, morphology: Morphology, height: float) -> np.ndarray:
    """[leg, nq]: the change of pose that raises each foot by `height`."""
    limbs = Limbs(mj, morphology.qpos, couples=morphology.couples)
    targets = [limbs.point_of(leg) + np.array([0, 0, height]) for leg in morphology.legs]
    return np.array([limbs.reaching(*each)[0] - morphology.qpos for each in zip(morphology.legs, targets, strict=True)])


def stuck_feet(mj: Any, morphology: Morphology, height: float) -> list[str]:
    """The feet that `lifts` raises by less than half of `height`, as when a knee's coupling keeps the leg's length."""
    limbs = Limbs(mj, morphology.qpos, couples=morphology.couples)
    standing_on = [limbs.point_of(leg)[2] for leg in morphology.legs]
    limbs.at(morphology.qpos + lifts(mj, morphology, height).sum(0))
    rises = [limbs.point_of(leg)[2] for leg in morphology.legs] - np.array(standing_on)
    return [mj.body(leg.body).name for leg, rise in zip(morphology.legs, rises, strict=True) if rise < height / 2]


def standing_torques(mj: Any, morphology: Morphology, joints: np.ndarray) -> np.ndarray:
    """[joint]: what holds the stance, by virtual work. The feet share the weight as evenly as balance allows."""
    limbs = Limbs(mj, morphology.qpos, couples=morphology.couples)
    weight = -mj.opt.gravity[2] * mj.body_subtreemass[limbs.trunk]
    levers = np.array([limbs.point_of(leg) - limbs.centre_of_mass() for leg in morphology.legs]) / morphology.height
    shares = np.linalg.lstsq([np.ones(len(levers)), *levers.T[:2]], [1, 0, 0])[0]

    def energy(qpos: np.ndarray) -> float:
        limbs.at(qpos)
        lifted = limbs.centre_of_mass()[2] - shares @ [limbs.point_of(leg)[2] for leg in morphology.legs]
        return weight * lifted + mj.jnt_stiffness[1:] @ (limbs.data.qpos - mj.qpos_spring)[7:] ** 2 / 2

    steps = 1e-5 * np.eye(mj.nq)[mj.jnt_qposadr[joints]]
    return np.array([energy(morphology.qpos + step) - energy(morphology.qpos - step) for step in steps]) / 2e-5


def knees(mj: Any, morphology: Morphology) -> list[Knee]:
    limbs, found = Limbs(mj, morphology.qpos, couples=morphology.couples), []
    for leg in morphology.legs:
        joint, above = leg.joints[-1], set(mj.jnt_bodyid[leg.joints]) - {leg.body}
        height = limbs.data.xanchor[joint, 2]
        lowest = min(height, limbs.lowest_of([geom for link in above for geom in limbs.geoms_of(link)]))
        found.append(Knee(int(mj.jnt_bodyid[joint]), mj.jnt_pos[joint], height - lowest, lowest - morphology.floor))
    return found


def likely_contacts(mj: Any, morphology: Morphology) -> list[tuple[set[int], set[int]]]:
    """Geoms of the robot, each with the others that it touches in poses near the standing one."""
    data, random, counts = mujoco.MjData(mj), np.random.default_rng(0), Counter[tuple[int, int]]()
    joints = np.concatenate([leg.joints for leg in morphology.legs])
    addresses, ranges = mj.jnt_qposadr[joints], joint_ranges(mj)[joints].T
    for offset in random.normal(0, POSE_SPREAD, (POSES, len(addresses))):
        data.qpos = morphology.qpos
        data.qpos[addresses] = (morphology.qpos[addresses] + offset).clip(*ranges)
        mujoco.mj_kinematics(mj, data)
        mujoco.mj_collision(mj, data)
        counts.update({tuple(ends) for ends in data.contact.geom if mj.body_weldid[mj.geom_bodyid[ends]].all()})
    touched: dict[int, set[int]] = {}
    for (first, second), count in counts.most_common(MOST_PAIRS):
        if count >= LIKELY * POSES:
            touched.setdefault(first, set()).add(second)
    return [({first}, others) for first, others in touched.items()]

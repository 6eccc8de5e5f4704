"""A legged robot's feet, legs and standing pose, found from its model. The trunk is the body with the free joint."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import mujoco
import numpy as np
from scipy.optimize import least_squares

from apg_bench._physics.model import BALL, FREE
from apg_bench.errors import UserError
from apg_bench.tasks.robots._actions import Actuators, joint_ranges
from apg_bench.tasks.robots._stance import _lowered_to_the_floor, _upright_axes
from apg_bench.tasks.robots._surgery import lowest_points, solid_geoms

NEAR_FLOOR, ON_SOLE = 0.25, 0.03  # Of the trunk's height.
STRETCHED = 0.97  # Of a leg's full length.
BIPED_BEND, OTHER_BEND = 0.93, 0.72  # The share of that length to which a stretched leg is bent.
OFF_BALANCE = 0.15  # From the middle of the feet to the centre of mass, along the floor, as a share of its height.
STARTS = 6
POSES, POSE_SPREAD, LIKELY, MOST_PAIRS = 1000, 0.2, 0.005, 24


class Leg(NamedTuple):
    body: int  # The foot.
    geoms: list[int]  # Its sole.
    point: np.ndarray  # [3], in the foot's frame: a round foot's centre, or the middle of a flat sole.
    joints: np.ndarray  # Those with a motor, from the trunk down.


class Knee(NamedTuple):
    """A leg's last joint, which on a biped is the ankle."""

    body: int
    point: np.ndarray  # [3], in the body's frame.
    radius: float  # How far below it the links above the foot reach.
    clearance: float  # Theirs from the floor, when standing.


@dataclass(frozen=True)
class Anatomy:
    legs: list[Leg]
    qpos: np.ndarray  # Standing, and just touching the floor.
    floor: float
    height: float  # Of the hips above the floor.
    axes: np.ndarray  # [3, 3]: its columns are forward, left and up, in the trunk's frame.
    feet: np.ndarray  # [leg, 3]: their points, from the trunk's origin and above the floor, in the world's axes.
    toes: np.ndarray  # [leg, 3]: forward when standing, in each foot's frame.
    is_bent: bool  # Whether the legs were bent from the file's pose.

    @property
    def is_biped(self) -> bool:
        return len(self.legs) == 2


def find_anatomy(
    mj: Any, start: np.ndarray, foot_names: list[str] | None, pose: dict[str, float], has_pose: bool
) -> Anatomy:
    """`start` is the file's pose, which `pose` overrides by joint. It stands as it is if `has_pose`."""
    if mj.jnt_type[0] != FREE:
        raise UserError("has a fixed base; if it has legs, name the body to set free in env.trunk")
    if (mj.jnt_type[1:] <= BALL).any():
        raise UserError("has a ball joint, and may have only hinges and slides below its trunk")
    # A keyframe may sit or lie. The reference pose then has more limbs on the floor.
    limbs = max((_Limbs(mj, each) for each in ([start] if has_pose else [start, mj.qpos0])), key=_Limbs.count_feet)
    legs = limbs.named(foot_names) if foot_names else limbs.lowest()
    share = BIPED_BEND if len(legs) == 2 else OTHER_BEND
    is_bent = not has_pose and limbs.need_bending(legs)
    qpos = limbs.bent(legs, share) if is_bent else limbs.qpos
    if not has_pose and (balanced := limbs.balanced(legs, qpos)) is not None:
        qpos, is_bent = balanced, True
    for name, angle in pose.items():
        if (joint := mujoco.mj_name2id(mj, mujoco.mjtObj.mjOBJ_JOINT, name)) < 1:
            raise UserError(f"has no hinge or slide {name!r}, which env.pose names")
        qpos[mj.jnt_qposadr[joint]] = angle
    qpos = _lowered_to_the_floor(mj, limbs.data, qpos)
    data = limbs.at(qpos)
    soles = np.array([limbs.lowest_of(leg.geoms) for leg in legs])
    floor, hips = soles.min(), np.mean([data.xanchor[leg.joints[0], 2] for leg in legs])
    if np.ptp(soles) > NEAR_FLOOR * (hips - floor) or hips <= floor:
        raise UserError("does not stand on all its feet in its pose; set env.keyframe, env.pose or env.feet")
    feet = np.array([limbs.point_of(leg) for leg in legs]) - [*qpos[:2], floor]
    axes = _upright_axes(turn := data.xmat[mj.jnt_bodyid[0]].reshape(3, 3))
    toes = np.array([turn @ axes[:, 0] @ data.xmat[leg.body].reshape(3, 3) for leg in legs])
    return Anatomy(legs, qpos, float(floor), float(hips - floor), axes, feet, toes, is_bent)


def lifts(mj: Any, anatomy: Anatomy, height: float) -> np.ndarray:
    """[leg, nq]: the change of pose that raises each foot by `height`."""
    limbs = _Limbs(mj, anatomy.qpos)
    targets = [limbs.point_of(leg) + np.array([0, 0, height]) for leg in anatomy.legs]
    return np.array([limbs.reaching(*each)[0] - anatomy.qpos for each in zip(anatomy.legs, targets, strict=True)])


def knees(mj: Any, anatomy: Anatomy) -> list[Knee]:
    limbs, found = _Limbs(mj, anatomy.qpos), []
    for leg in anatomy.legs:
        joint, above = leg.joints[-1], set(mj.jnt_bodyid[leg.joints]) - {leg.body}
        height = limbs.data.xanchor[joint, 2]
        lowest = min(height, limbs.lowest_of([geom for link in above for geom in limbs.geoms_of(link)]))
        found.append(Knee(int(mj.jnt_bodyid[joint]), mj.jnt_pos[joint], height - lowest, lowest - anatomy.floor))
    return found


def likely_contacts(mj: Any, anatomy: Anatomy) -> list[tuple[set[int], set[int]]]:
    """Geoms of the robot, each with the others that it touches in poses near the standing one."""
    data, random, counts = mujoco.MjData(mj), np.random.default_rng(0), Counter[tuple[int, int]]()
    joints = np.concatenate([leg.joints for leg in anatomy.legs])
    places, ranges = mj.jnt_qposadr[joints], joint_ranges(mj)[joints].T
    for offset in random.normal(0, POSE_SPREAD, (POSES, len(places))):
        data.qpos = anatomy.qpos
        data.qpos[places] = (anatomy.qpos[places] + offset).clip(*ranges)
        mujoco.mj_kinematics(mj, data)
        mujoco.mj_collision(mj, data)
        counts.update({tuple(ends) for ends in data.contact.geom if mj.body_weldid[mj.geom_bodyid[ends]].all()})
    touched: dict[int, set[int]] = {}
    for (first, second), count in counts.most_common(MOST_PAIRS):
        if count >= LIKELY * POSES:
            touched.setdefault(first, set()).add(second)
    return [({first}, others) for first, others in touched.items()]


class _Limbs:
    def __init__(self, mj: Any, qpos: np.ndarray) -> None:
        self.mj, self.data, self.trunk = mj, mujoco.MjData(mj), mj.jnt_bodyid[0]
        self.ranges = joint_ranges(mj, np.pi)
        self.driven, self.qpos = set(Actuators(mj).joints), qpos.copy()
        self.qpos[7:] = np.where(mj.jnt_limited[1:], qpos[7:].clip(*self.ranges[1:].T), qpos[7:])
        self.is_clipped = not np.allclose(self.qpos, qpos, atol=0.02)
        self.links = mj.body_weldid[mj.geom_bodyid]
        self.solid = [geom for geom in solid_geoms(mj) if mj.body_rootid[mj.geom_bodyid[geom]] == self.trunk]
        self.at(self.qpos)

    def at(self, qpos: np.ndarray) -> Any:
        self.data.qpos = qpos
        mujoco.mj_kinematics(self.mj, self.data)
        return self.data

    def geoms_of(self, link: int) -> list[int]:
        return [geom for geom in self.solid if self.links[geom] == link]

    def lowest_of(self, geoms: list[int]) -> float:
        return min((lowest_points(self.mj, self.data, geom)[:, 2].min() for geom in geoms), default=np.inf)

    def point_of(self, leg: Leg) -> np.ndarray:
        return self.data.xpos[leg.body] + self.data.xmat[leg.body].reshape(3, 3) @ leg.point

    def count_feet(self) -> int:
        return len(self._near_floor())

    def lowest(self) -> list[Leg]:
        if len(feet := self._near_floor()) < 2:
            raise UserError("has fewer than two limbs that reach the floor; name the feet's bodies in env.feet")
        return self._legs(feet)

    def named(self, names: list[str]) -> list[Leg]:
        bodies = [mujoco.mj_name2id(self.mj, mujoco.mjtObj.mjOBJ_BODY, name) for name in names]
        for name, body in zip(names, bodies, strict=True):
            if body < 0 or not self.geoms_of(self.mj.body_weldid[body]):
                raise UserError(f"has no body {name!r} that can touch the floor, which env.feet names")
        if len(links := dict.fromkeys(self.mj.body_weldid[bodies])) < 2:
            raise UserError("needs at least two feet in env.feet")
        return self._legs(list(links))

    def need_bending(self, legs: list[Leg]) -> bool:
        """Whether the legs hang straight down, before any joint is moved into its range."""
        self.at(self._reference() if self.is_clipped else self.qpos)
        hips = [self.data.xanchor[leg.joints[0]].copy() for leg in legs]
        feet = [self.point_of(leg) for leg in legs]
        for leg, hip, foot in zip(legs, hips, feet, strict=True):
            drop = hip[2] - foot[2]
            if np.linalg.norm((hip - foot)[:2]) > 0.6 * drop:
                return False
            if not self.is_clipped and drop < STRETCHED * (hip[2] - self.reaching(leg, foot - [0, 0, 0.2 * drop])[2]):
                return False
        return True

    def bent(self, legs: list[Leg], share: float) -> np.ndarray:
        """Each foot rises straight up. A biped's knees go forwards, and others' backwards, where the limits allow."""
        straight, qpos, random = (
            self._reference() if self.is_clipped else self.qpos,
            self.qpos.copy(),
            np.random.default_rng(0),
        )
        for leg in legs:
            self.at(straight)
            foot, places = self.point_of(leg), self.mj.jnt_qposadr[leg.joints]
            target = foot + np.array([0, 0, (1 - share) * (self.data.xanchor[leg.joints[0], 2] - foot[2])])
            tries = []
            for _ in range(STARTS):
                pose, cost, _ = self.reaching(leg, target, random.normal(0, 0.7, len(places)), straight)
                knee_ahead = (self.at(pose).xanchor[leg.joints, 0] - foot[0]).mean()
                tries.append((cost - 1e-3 * np.sign(knee_ahead) * (1 if len(legs) == 2 else -1), pose))
            qpos[places] = min(tries, key=lambda each: each[0])[1][places]
        return qpos

    def balanced(self, legs: list[Leg], qpos: np.ndarray) -> np.ndarray | None:
        """The pose with its feet moved to below its centre of mass, or None if they are about there."""
        mujoco.mj_comPos(self.mj, self.at(qpos))
        feet, moved = np.array([self.point_of(leg) for leg in legs]), qpos.copy()
        offset = self.data.subtree_com[self.trunk] - feet.mean(0)
        if np.linalg.norm(offset[:2]) < OFF_BALANCE * offset[2]:
            return None
        for leg, foot in zip(legs, feet, strict=True):
            moved += self.reaching(leg, foot + offset * [1, 1, 0], rest=qpos)[0] - qpos
        return moved

    def reaching(
        self, leg: Leg, target: np.ndarray, offset: Any = 0, rest: np.ndarray | None = None
    ) -> tuple[np.ndarray, float, float]:
        """The pose near `rest` that puts a foot at `target`, its cost, and the foot's height. Flat feet stay level."""
        rest = self.qpos if rest is None else rest
        places, pose, (low, high) = self.mj.jnt_qposadr[leg.joints], rest.copy(), self.ranges[leg.joints].T
        turn = self.at(rest).xmat[leg.body].copy()
        length = np.linalg.norm(self.data.xanchor[leg.joints[0]] - self.point_of(leg))

        def errors(angles: np.ndarray) -> np.ndarray:
            pose[places] = angles
            turned = (self.at(pose).xmat[leg.body] - turn) * 0.5 * (len(places) > 3)
            return np.concatenate([(self.point_of(leg) - target) / length, turned, 0.01 * (angles - rest[places])])

        found = least_squares(errors, (rest[places] + offset).clip(low + 1e-4, high - 1e-4), bounds=(low, high))
        errors(found.x)
        return pose, found.cost, self.point_of(leg)[2]

    def _near_floor(self) -> list[int]:
        """A foot is the last link of a limb, and is near the floor."""
        mj, links = self.mj, sorted({self.links[geom] for geom in self.solid} - {self.trunk})
        inner = {mj.jnt_bodyid[joint] for link in links for joint in self._path(link)[: -mj.body_jntnum[link]]}
        lows = {link: self.lowest_of(self.geoms_of(link)) for link in links if link not in inner}
        floor = min(lows.values(), default=0)
        level = floor + NEAR_FLOOR * (self.data.xipos[self.trunk, 2] - floor)
        return [link for link, low in lows.items() if low < level]

    def _reference(self) -> np.ndarray:
        return np.concatenate([self.qpos[:7], self.mj.qpos0[7:]])

    def _path(self, body: int) -> list[int]:
        """The joints from the trunk to a body."""
        own = range(self.mj.body_jntadr[body], self.mj.body_jntadr[body] + self.mj.body_jntnum[body])
        return [] if body in (self.trunk, 0) else [*self._path(self.mj.body_parentid[body]), *own]

    def _legs(self, feet: list[int]) -> list[Leg]:
        """A joint that carries several feet, as a waist may, is part of no leg."""
        carried = Counter(joint for foot in feet for joint in self._path(foot))
        own = {joint for joint in self.driven if carried[joint] == 1}
        return [self._leg(foot, np.array([joint for joint in self._path(foot) if joint in own])) for foot in feet]

    def _leg(self, link: int, joints: np.ndarray) -> Leg:
        mj, data = self.mj, self.data
        if not len(joints):
            raise UserError(f"has no motor between its trunk and {mj.body(link).name}; name its feet in env.feet")
        floor = self.lowest_of(self.geoms_of(link))
        level = floor + ON_SOLE * (data.xipos[self.trunk, 2] - floor)
        geoms = [geom for geom in self.geoms_of(link) if self.lowest_of([geom]) <= level]
        points = np.concatenate([lowest_points(mj, data, geom) for geom in geoms])
        sole = points[points[:, 2] <= level]
        point = np.array([*(sole.min(0) + sole.max(0))[:2] / 2, floor])
        balls = [geom for geom in geoms if mj.geom_type[geom] == int(mujoco.mjtGeom.mjGEOM_SPHERE)]
        if len(balls) == 1:
            point = data.geom_xpos[balls[0]]
        return Leg(int(link), geoms, data.xmat[link].reshape(3, 3).T @ (point - data.xpos[link]), joints)

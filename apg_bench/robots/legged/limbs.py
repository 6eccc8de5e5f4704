"""A legged robot's limbs in MuJoCo's kinematics: where they are in a pose, and which pose puts a foot somewhere."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import mujoco
import numpy as np
from scipy.optimize import least_squares

from apg_bench.errors import UserError
from apg_bench.physics.model import HINGE
from apg_bench.robots.actuators import Actuators, joint_ranges
from apg_bench.robots.joints import masters, with_followers
from apg_bench.robots.spec_editing import lowest_points, solid_geoms

NEAR_FLOOR = 0.25  # A limb that ends within this share of the trunk's height from the floor is on the floor.
ON_SOLE = 0.03  # A foot's points within this share of that height are its sole.
LEVEL_FEET = 0.05  # Of the hips' height: how far the feet of a standing pose may differ.
STANDING = 0.3  # The hips' least height in a standing pose, as a share of the legs' length.
OVER_FEET = 0.6  # How far its centre of mass may be from the middle of the feet, as a share of the hips' height.
ROUND = 0.1  # How much a wheel's radius may vary.
ADD_SHAPES = "give each foot a <collision> element, or in MJCF a geom that collides"
_PINNED = 1e-3  # Half the range of a pinned joint. The optimiser needs a range with some width.
Errors = Callable[[], np.ndarray]  # The residuals of the pose that was last given to `Limbs.at`.


class Leg(NamedTuple):
    body: int  # The foot.
    geoms: list[int]  # Its sole.
    point: np.ndarray  # [3], in the foot's frame: a round foot's centre, or the middle of a flat sole.
    joints: np.ndarray  # Those with a motor, from the trunk down.


class Limbs:
    """`qpos` is the given pose, clipped to the joints' ranges. Positions are those of the last call to `at`.

    `pinned` joints keep their angles. With `couples`, a joint that is tied to another follows it.
    """

    def __init__(self, mj: Any, qpos: np.ndarray, pinned: dict[int, float] | None = None, couples: bool = True) -> None:
        self.mj, self.data, self.trunk = mj, mujoco.MjData(mj), mj.jnt_bodyid[0]
        self.ranges, self.pinned, self._couples = joint_ranges(mj, np.pi), pinned or {}, couples and mj.neq
        for joint, angle in self.pinned.items():
            self.ranges[joint] = angle - _PINNED, angle + _PINNED
        self.driven = set(Actuators(mj).joints)
        self._followers = masters(mj).keys() - self.driven if couples else set()
        self.unclipped = self.posed(qpos)
        clipped = np.where(mj.jnt_limited[1:], self.unclipped[7:].clip(*self.ranges[1:].T), self.unclipped[7:])
        self.qpos = self.posed(np.concatenate([qpos[:7], clipped]))
        self.is_clipped = not np.allclose(self.qpos, self.unclipped, atol=0.02)
        self.links = mj.body_weldid[mj.geom_bodyid]
        self.solid = [geom for geom in solid_geoms(mj) if mj.body_rootid[mj.geom_bodyid[geom]] == self.trunk]
        self.at(self.qpos)

    def posed(self, qpos: np.ndarray) -> np.ndarray:
        qpos = qpos.copy()
        qpos[self.mj.jnt_qposadr[list(self.pinned)]] = list(self.pinned.values())
        return with_followers(self.mj, qpos, self.driven) if self._couples else qpos

    def at(self, qpos: np.ndarray) -> Any:
        self.data.qpos = with_followers(self.mj, qpos, self.driven) if self._couples else qpos
        mujoco.mj_kinematics(self.mj, self.data)
        return self.data

    # Where things are

    def geoms_of(self, link: int) -> list[int]:
        return [geom for geom in self.solid if self.links[geom] == link]

    def lowest_of(self, geoms: list[int]) -> float:
        return min((lowest_points(self.mj, self.data, geom)[:, 2].min() for geom in geoms), default=np.inf)

    def point_of(self, leg: Leg) -> np.ndarray:
        return self.data.xpos[leg.body] + self.data.xmat[leg.body].reshape(3, 3) @ leg.point

    def moving(self, leg: Leg) -> np.ndarray:
        """The leg's joints, with those below its hip that follow another, as a knee on a linkage does."""
        path = [joint for joint in self._path(leg.body) if joint >= leg.joints[0]]
        return np.array([joint for joint in path if joint in leg.joints or joint in self._followers])

    def hip_of(self, leg: Leg) -> np.ndarray:
        return self.data.xanchor[leg.joints[0]].copy()

    def height_of(self, legs: list[Leg]) -> float:
        """The hips' height above the lowest foot."""
        return float(np.mean([self.hip_of(leg)[2] for leg in legs]) - self.soles_of(legs).min())

    def soles_of(self, legs: list[Leg]) -> np.ndarray:
        """[leg]: the height of each foot's lowest point."""
        return np.array([self.lowest_of(self.geoms_of(leg.body)) for leg in legs])

    def length_of(self, legs: list[Leg]) -> float:
        """The legs' mean length, from joint to joint and on to the foot."""
        paths = [[*self.data.xanchor[self.moving(leg)], self.point_of(leg)] for leg in legs]
        return float(np.mean([np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths]))

    def centre_of_mass(self) -> np.ndarray:
        mujoco.mj_comPos(self.mj, self.data)
        return self.data.subtree_com[self.trunk].copy()

    def below_the_feet(self, legs: list[Leg]) -> int | None:
        """A body that would reach the floor before the feet do."""
        mj, level = self.mj, self.soles_of(legs).min() - 0.01 * self.height_of(legs)
        solid = [mj.geom_bodyid[geom] for geom in self.solid if self.lowest_of([geom]) < level]
        has_shape = np.isin(mj.body_weldid, [self.trunk, *self.links[self.solid]])
        shapeless = (mj.body_rootid == self.trunk) & ~has_shape & (mj.body_mass > 0)
        return next(iter([*solid, *np.flatnonzero(shapeless & (self.data.xipos[:, 2] < level))]), None)

    def stands(self, legs: list[Leg], qpos: np.ndarray | None = None) -> bool:
        """Whether it stands on all its feet. If env.pose sets any angle, the feet's heights may differ more."""
        self.at(self.qpos if qpos is None else qpos)
        height, middle = self.height_of(legs), np.mean([self.point_of(leg) for leg in legs], 0)
        return bool(
            height > STANDING * self.length_of(legs)
            and np.ptp(self.soles_of(legs)) < (NEAR_FLOOR if self.pinned else LEVEL_FEET) * height
            and np.linalg.norm((self.centre_of_mass() - middle)[:2]) < OVER_FEET * height
            and self.below_the_feet(legs) is None
        )

    # Which limbs there are

    def ends(self, with_shapeless: bool = False) -> list[int]:
        """The last link of each limb, of those that can touch something or, `with_shapeless`, of all."""
        mj = self.mj
        links = sorted({*(mj.jnt_bodyid if with_shapeless else self.links[self.solid])} - {self.trunk})
        inner = {mj.jnt_bodyid[joint] for link in links for joint in self._path(link)[: -mj.body_jntnum[link]]}
        return [link for link in links if link not in inner]

    def shapes_below(self, joint: int) -> list[int]:
        return [geom for geom in self.solid if joint in self._path(self.links[geom])]

    def near_floor(self) -> list[int]:
        lows = {link: self.lowest_of(self.geoms_of(link)) for link in self.ends()}
        floor = min(lows.values(), default=0)
        level = floor + NEAR_FLOOR * (self.data.xipos[self.trunk, 2] - floor)
        return [link for link, low in lows.items() if low < level]

    def lowest(self) -> list[Leg]:
        if len(feet := self.near_floor()) < 2:
            raise UserError("has fewer than two limbs that reach the floor; name the feet's bodies in env.feet")
        return self.legs_to(feet)

    def named(self, names: list[str]) -> list[Leg]:
        bodies = [mujoco.mj_name2id(self.mj, mujoco.mjtObj.mjOBJ_BODY, name) for name in names]
        for name, body in zip(names, bodies, strict=True):
            if body < 0:
                raise UserError(f"has no body {name!r} that can touch the floor, which env.feet names")
            if not self.geoms_of(self.mj.body_weldid[body]):
                raise UserError(f"has no shape that collides on {name}, which env.feet names; {ADD_SHAPES}")
        if len(links := dict.fromkeys(self.mj.body_weldid[bodies])) < 2:
            raise UserError("needs at least two feet in env.feet")
        return self.legs_to(list(links))

    def with_others_on_the_floor(self, legs: list[Leg]) -> list[Leg]:
        """Where these legs reach the floor, any other limb with a motor that does so is a leg too."""
        feet, near = {leg.body for leg in legs}, self.near_floor()
        others = {foot for foot, joints in self.own_joints(near).items() if len(joints)} if feet <= {*near} else set()
        return self.legs_to(sorted(feet | others))

    def own_joints(self, feet: list[int]) -> dict[int, np.ndarray]:
        """Each foot's joints with a motor. A joint that carries several feet, as a waist may, is part of no leg."""
        carried = Counter(joint for foot in feet for joint in self._path(foot))
        own = {joint for joint in self.driven if carried[joint] == 1}
        return {foot: np.array([joint for joint in self._path(foot) if joint in own], int) for foot in feet}

    def legs_to(self, feet: list[int]) -> list[Leg]:
        return [self.leg(foot, joints) for foot, joints in self.own_joints(feet).items()]

    def leg(self, link: int, joints: np.ndarray) -> Leg:
        """Its sole is what is lowest in the present pose."""
        mj, data = self.mj, self.data
        if not len(joints):
            raise UserError(f"has no motor between its trunk and {mj.body(link).name}; name its feet in env.feet")
        floor = self.lowest_of(self.geoms_of(link))
        level = floor + ON_SOLE * abs(data.xipos[self.trunk, 2] - floor)
        geoms = [geom for geom in self.geoms_of(link) if self.lowest_of([geom]) <= level]
        points = np.concatenate([lowest_points(mj, data, geom) for geom in geoms])
        sole = points[points[:, 2] <= level]
        point = np.array([*(sole.min(0) + sole.max(0))[:2] / 2, floor])
        balls = [geom for geom in geoms if mj.geom_type[geom] == int(mujoco.mjtGeom.mjGEOM_SPHERE)]
        if len(balls) == 1:
            point = data.geom_xpos[balls[0]]
        return Leg(int(link), geoms, self._in_link(link, point), joints)

    def to_tip(self, leg: Leg) -> Leg:
        """The same leg, with the far end of its last link as its point. That does not depend on the pose."""
        mj, data, points = self.mj, self.data, []
        for geom in self.geoms_of(leg.body):
            kind, axis = mujoco.mjtGeom(mj.geom_type[geom]).name, data.geom_xmat[geom, 2::3]
            if kind in ("mjGEOM_MESH", "mjGEOM_BOX"):
                points += [*lowest_points(mj, data, geom)]
            else:
                half = mj.geom_size[geom, 1] * (kind in ("mjGEOM_CAPSULE", "mjGEOM_CYLINDER"))
                points += [*(data.geom_xpos[geom] + np.outer([-half, half], axis))]
        local, joint = self._in_link(leg.body, np.array(points)), self.moving(leg)[-1]
        distances = np.linalg.norm(np.cross(np.array(points) - data.xanchor[joint], data.xaxis[joint]), axis=1)
        far = local[distances >= 0.97 * distances.max()]
        return leg._replace(point=(far.min(0) + far.max(0)) / 2)

    def wheel_joint(self, leg: Leg) -> int | None:
        """A foot's own hinge, if that can turn all the way round and the foot is round about it."""
        mj, joint = self.mj, self._path(leg.body)[-1]
        if mj.jnt_type[joint] != HINGE or np.ptp(joint_ranges(mj, np.pi)[joint]) < 2 * np.pi - 0.01:
            return None
        qpos, radii = self.qpos.copy(), []
        mujoco.mju_quatZ2Vec(tilt := np.empty(4), self.at(qpos).xaxis[joint])
        mujoco.mju_negQuat(tilt, tilt)
        mujoco.mju_mulQuat(level := np.empty(4), np.array([1, 1, 0, 0]) / 2**0.5, tilt)  # It lays the axle flat.
        mujoco.mju_mulQuat(qpos[3:7], level, self.qpos[3:7])
        for qpos[mj.jnt_qposadr[joint]] in np.arange(0, 2 * np.pi, 0.4):
            self.data.qpos = qpos  # Not by `at`, which would undo the turn of a joint that follows another.
            mujoco.mj_kinematics(mj, self.data)
            radii.append(self.data.xanchor[joint, 2] - self.lowest_of(self.geoms_of(leg.body)))
        self.at(self.qpos)
        return joint if min(radii) > (1 - ROUND) * max(radii) else None

    # Inverse kinematics

    def solve(
        self, leg: Leg, errors: Errors, rest: np.ndarray, offset: Any, pull: float, steps: int | None = None
    ) -> tuple[np.ndarray, float]:
        """The pose that minimises `errors`, and its cost. It starts at `rest + offset`, and is pulled to `rest`."""
        addresses, pose = self.mj.jnt_qposadr[leg.joints], rest.copy()
        low, high = self.ranges[leg.joints].T

        def residuals(angles: np.ndarray) -> np.ndarray:
            pose[addresses] = angles
            self.at(pose)
            return np.concatenate([errors(), pull * (angles - rest[addresses])])

        start = (rest[addresses] + offset).clip(low + 1e-4, high - 1e-4)
        found = least_squares(residuals, start, bounds=(low, high), max_nfev=steps)
        residuals(found.x)
        return pose, found.cost

    def reaching(
        self, leg: Leg, target: np.ndarray, offset: Any = 0, rest: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """As `solve`, for a foot at `target`. Flat feet stay level."""
        rest = self.qpos if rest is None else rest
        turn = self.at(rest).xmat[leg.body].copy()
        length = np.linalg.norm(self.hip_of(leg) - self.point_of(leg))

        def errors() -> np.ndarray:
            turned = (self.data.xmat[leg.body] - turn) * 0.5 * (len(leg.joints) > 3)
            return np.concatenate([(self.point_of(leg) - target) / length, turned])

        return self.solve(leg, errors, rest, offset, pull=0.01)

    def _in_link(self, link: int, points: np.ndarray) -> np.ndarray:
        return (points - self.data.xpos[link]) @ self.data.xmat[link].reshape(3, 3)

    def _path(self, body: int) -> list[int]:
        """The joints from the trunk to a body."""
        own = range(self.mj.body_jntadr[body], self.mj.body_jntadr[body] + self.mj.body_jntnum[body])
        return [] if body in (self.trunk, 0) else [*self._path(self.mj.body_parentid[body]), *own]

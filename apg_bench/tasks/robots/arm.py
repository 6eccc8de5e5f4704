"""An arm's tip, and the poses that the arm can really take."""

import re
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced
from apg_bench.robots.actuators import Actuators, joint_ranges

TOOL_WORDS = re.compile(r"tip|tcp|tool|grip|grasp|pinch|attach|flange|effector|hand|(^|[^a-z])(ee|eef)($|[^a-z])")
TRIAL_POSES = 512  # If so many random poses all count, no pool is needed.
POOL_POSES = 8192  # The poses that a pool is chosen from.
PENETRATION = 1e-3  # Metres. Geoms that overlap by less do not collide.


@dataclass(frozen=True)
class Point:
    name: str  # As the run reports it.
    body: int
    offset: np.ndarray  # [3], in the body's frame.

    def position(self, data: Any) -> np.ndarray:
        return data.xpos[self.body] + data.xmat[self.body].reshape(3, 3) @ self.offset


def named_point(mj: Any, name: str) -> Point:
    """A site, or else a body."""
    if (site := mujoco.mj_name2id(mj, mujoco.mjtObj.mjOBJ_SITE, name)) >= 0:
        return _site(mj, site)
    if (body := mujoco.mj_name2id(mj, mujoco.mjtObj.mjOBJ_BODY, name)) >= 0:
        return _body(mj, body)
    raise UserError(f"env.tip={name}: the model has no site or body {name!r}")


def last_point(mj: Any) -> Point:
    """The last named site on a moving body, or else the last body: what release ad002e7 took."""
    sites = [site for site in range(mj.nsite) if mj.body_weldid[mj.site_bodyid[site]] and mj.site(site).name]
    return _site(mj, sites[-1]) if sites else _body(mj, mj.nbody - 1)


def find_tip(mj: Any) -> Point:
    """A site on the outer third of the longest chain; or else a fixed link there; or else the last link's far end."""
    depths = np.zeros(mj.nbody, int)  # The joints between the world and each body.
    for body in range(1, mj.nbody):
        depths[body] = depths[mj.body_parentid[body]] + mj.body_dofnum[body]
    last = mj.body_weldid[np.flatnonzero(depths == depths.max())[-1]]
    for points in (
        [_site(mj, site) for site in range(mj.nsite)],
        [_body(mj, body) for body in range(mj.nbody) if not mj.body_dofnum[body]],
        [Point(f"the far end of {_body(mj, last).name}", last, 2 * mj.body_ipos[last])],
    ):
        if outer := [point for point in points if 3 * depths[point.body] > 2 * depths.max() and is_moved(mj, point)]:
            is_tool = {point.name: bool(TOOL_WORDS.search(point.name.lower())) for point in outer}
            return max(reversed(outer), key=lambda point: (is_tool[point.name], depths[point.body]))
    raise UserError("env.tip: no point at the end of this arm moves with its joints; add a site, and name it here")


def is_moved(mj: Any, point: Point) -> bool:
    data, random, positions = mujoco.MjData(mj), np.random.default_rng(0), []
    for _ in range(8):
        data.qpos = mj.qpos0 + random.uniform(-1, 1, mj.nq)
        mujoco.mj_kinematics(mj, data)
        positions.append(point.position(data))
    return bool(np.ptp(positions, axis=0).max() > 1e-4)


class Workspace:
    """A pose counts if nothing in it overlaps, its tip is above the floor, and the actuators can hold it."""

    def __init__(self, mj: Any, home: np.ndarray, tip: Point, reach: float) -> None:
        self.mj, self.home, self.tip, self.data = mj, home, tip, mujoco.MjData(mj)
        self._actuators = actuators = Actuators(mj)
        # A hinge or a slide has one coordinate and one dof, so an actuator's position also gives its moment.
        self._torques = np.sort(actuators.full_torques(reach)[..., None] * actuators.positions, 0).sum(1)
        self._is_driven = actuators.positions.any(0)
        self._place(home)
        self._overlaps = self._contacts()  # What overlaps in the keyframe may do so anywhere.
        planes = [geom for geom in range(mj.ngeom) if mj.geom_type[geom] == mujoco.mjtGeom.mjGEOM_PLANE]
        self._floors = [plane for plane in planes if self._tip_height(plane) >= 0]

    def ranges(self, spread: float) -> np.ndarray:
        """[2, joint]: a joint stays where its servo can aim, and one without an actuator stays at home."""
        mj, actuators = self.mj, self._actuators
        ranges, direct = self.home + np.array([[-spread], [spread]]) * self._is_driven, actuators.joints >= 0
        ranges[:, actuators.joints[direct]] = np.clip(ranges[:, actuators.joints[direct]], *actuators.aims()[:, direct])
        return np.clip(ranges, *joint_ranges(mj).T)

    @silenced()
    def pool(self, spread: float) -> np.ndarray | None:
        """[pose, joint]: poses that count, or None if all within `ranges` seem to."""
        low, high = self.ranges(spread)
        poses = np.random.default_rng(0).uniform(low, high, (POOL_POSES, self.mj.nq))
        if all(self._is_clear(pose) and self._can_hold() for pose in poses[:TRIAL_POSES]):
            return None
        clear, held = np.array([(is_clear := self._is_clear(pose), is_clear and self._can_hold()) for pose in poses]).T
        if not clear.any():
            raise UserError("every pose near the keyframe collides with something; set env.keyframe")
        # An arm that is too weak for nearly every pose can still swing through them.
        return poses[held if held.sum() > 0.05 * clear.sum() else clear]

    def _place(self, qpos: np.ndarray) -> None:
        self.data.qpos = qpos
        mujoco.mj_fwdPosition(self.mj, self.data)

    def _is_clear(self, qpos: np.ndarray) -> bool:
        self._place(qpos)
        return self._contacts() <= self._overlaps and all(self._tip_height(plane) >= 0 for plane in self._floors)

    def _can_hold(self) -> bool:
        mujoco.mj_fwdVelocity(self.mj, self.data)
        needed, (low, high) = self.data.qfrc_bias - self.data.qfrc_passive, self._torques
        slack = self.mj.dof_frictionloss + 1e-9
        return bool(((needed >= low - slack) & (needed <= high + slack))[self._is_driven].all())

    def _contacts(self) -> set[tuple[int, ...]]:
        contact = self.data.contact
        return set(map(tuple, contact.geom[contact.dist < -PENETRATION].tolist()))

    def _tip_height(self, plane: int) -> float:
        return (self.tip.position(self.data) - self.data.geom_xpos[plane]) @ self.data.geom_xmat[plane][2::3]


def _site(mj: Any, site: int) -> Point:
    return Point(f"the site {mj.site(site).name or site}", mj.site_bodyid[site], mj.site_pos[site])


def _body(mj: Any, body: int) -> Point:
    return Point(f"the body {mj.body(body).name or body}", body, np.zeros(3))

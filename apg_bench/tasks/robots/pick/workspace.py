"""Where an arm can pick from above, and the pose in which it waits there."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from scipy.optimize import least_squares

from apg_bench.errors import UserError
from apg_bench.robots.spec_editing import fixed_geoms, solid_geoms
from apg_bench.tasks.robots.pick.gripper import Gripper

# These four are shares of the arm's reach.
AHEAD = 0.5, 0.42, 0.58, 0.34  # The distances from the base at which the workspace's centre is tried.
HALF_WIDTH = 0.14
WAITING = 0.15  # The gripper's height above the surface while it waits.
HIGHEST = 0.25  # The highest target's.
STARTS = 12  # Random starts of the search for the waiting pose.


@dataclass(frozen=True)
class Workspace:
    centre: np.ndarray  # [3], on the surface.
    half_width: float
    height: float  # Of the highest target.
    surface: int  # A geom.
    qpos: np.ndarray  # With the gripper open, and pointing down above the centre.


def find_workspace(mj: Any, gripper: Gripper, centre: tuple[float, float] | None, revision: int) -> Workspace:
    """Without a `centre`, it is in front of the arm, at the first of `AHEAD` where the gripper can point down.

    One whose corners the arm can reach comes first.
    """
    data = mujoco.MjData(mj)
    data.qpos = gripper.opened_qpos
    ahead = (_placed(mj, data, gripper)[0] - data.xanchor[gripper.arm[0]])[:2]
    base = data.xanchor[gripper.arm[1]].copy()
    ahead = ahead / np.linalg.norm(ahead) if np.linalg.norm(ahead) > 0.15 * gripper.reach else np.array([1.0, 0])
    errors, partial = [], []
    for place in [centre] if centre else [base[:2] + share * gripper.reach * ahead for share in AHEAD]:
        try:
            for space in _below(mj, data, gripper, np.array([*place, base[2]])):
                if revision < 3 or _can_come_down(mj, data, gripper, space):
                    return space
                partial.append(space)
        except UserError as error:
            errors.append(error)
    if not partial:
        raise errors[0]
    return partial[0]


def _below(mj: Any, data: Any, gripper: Gripper, above: np.ndarray) -> Iterator[Workspace]:
    """One for each waiting pose that is found. The pose that is nearest the file's own comes first."""
    depths = {geom: _depth(mj, data, geom, above) for geom in fixed_geoms(mj) & set(solid_geoms(mj))}
    if not (below := {geom: depth for geom, depth in depths.items() if depth >= 0}):
        raise UserError("has nothing in front of the arm for a cube to lie on; set env.centre")
    surface = min(below, key=below.__getitem__)
    centre, sizes = above - [0, 0, below[surface]], (HALF_WIDTH * gripper.reach, HIGHEST * gripper.reach)
    target = centre + np.array([0, 0, WAITING * gripper.reach])
    own, (low, high) = gripper.opened_qpos[mj.jnt_qposadr[gripper.arm]], gripper.ranges
    for start in [own, *np.random.default_rng(0).uniform(low, high, (STARTS, len(own)))]:
        if _reaches(mj, data, gripper, target, start, own) and not (_touching(mj, data) == 0).any():
            yield Workspace(centre, *sizes, int(surface), data.qpos.copy())
    raise UserError(f"cannot point its gripper down at {target.round(2).tolist()}; set env.centre or env.keyframe")


def _placed(mj: Any, data: Any, gripper: Gripper) -> tuple[np.ndarray, np.ndarray]:
    """The grasp's point and axes."""
    mujoco.mj_kinematics(mj, data)
    turn = data.xmat[gripper.hand].reshape(3, 3)
    return data.xpos[gripper.hand] + turn @ gripper.point, turn @ gripper.axes


def _depth(mj: Any, data: Any, geom: int, start: np.ndarray) -> float:
    """How far below `start` the geom is, or -1."""
    down = np.array([0, 0, -1.0])
    if mj.geom_type[geom] == int(mujoco.mjtGeom.mjGEOM_MESH):
        return mujoco.mj_rayMesh(mj, data, geom, start, down)
    size = mj.geom_size[geom] * (mj.geom_type[geom] != int(mujoco.mjtGeom.mjGEOM_PLANE))  # A plane has no edge.
    return mujoco.mju_rayGeom(data.geom_xpos[geom], data.geom_xmat[geom], size, start, down, mj.geom_type[geom])


def _can_come_down(mj: Any, data: Any, gripper: Gripper, space: Workspace) -> bool:
    """An arm that waits stretched out, or with its elbow down, cannot get to every cube."""
    waiting = space.qpos[mj.jnt_qposadr[gripper.arm]]
    for corner in [1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]:
        cube = space.centre + space.half_width * np.array(corner) + [0, 0, gripper.side]
        is_reached, links = _reaches(mj, data, gripper, cube, waiting, waiting), mj.body_weldid[_touching(mj, data)]
        if not is_reached or ((links.min(1) == 0) & (links.max(1) < gripper.hand)).any():
            return False
    return True


def _reaches(mj: Any, data: Any, gripper: Gripper, target: np.ndarray, start: np.ndarray, own: np.ndarray) -> bool:
    """Whether a search from `start` points the gripper down at `target`. `data` is left in the pose that it found."""
    addresses, (low, high) = mj.jnt_qposadr[gripper.arm], gripper.ranges
    bounds = low + 0.05 * (high - low), high - 0.05 * (high - low)

    def errors(angles: np.ndarray) -> np.ndarray:
        data.qpos[addresses] = angles
        point, axes = _placed(mj, data, gripper)
        missed, tilted = (point - target) / gripper.reach, 0.3 * (axes[:, 2] + [0, 0, 1])
        return np.concatenate([missed, tilted, 0.003 * (angles - own)])

    return bool(np.abs(errors(least_squares(errors, start.clip(*bounds), bounds=bounds).x)[:6]).max() < 0.02)


def _touching(mj: Any, data: Any) -> np.ndarray:
    """[contact, 2]: the bodies that overlap."""
    mujoco.mj_collision(mj, data)
    return mj.geom_bodyid[data.contact.geom][data.contact.dist < -1e-3]

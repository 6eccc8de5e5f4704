"""Where an arm can pick from above, and the pose in which it waits there."""

from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from scipy.optimize import least_squares

from apg_bench.errors import UserError
from apg_bench.tasks.robots._surgery import fixed_geoms, solid_geoms
from apg_bench.tasks.robots.pick._gripper import Gripper

AHEAD, HALF_WIDTH, WAITING, HIGHEST = (0.5, 0.42, 0.58, 0.34), 0.14, 0.15, 0.25  # Of the arm's reach.
STARTS = 12


@dataclass(frozen=True)
class Workspace:
    centre: np.ndarray  # [3], on the surface.
    half_width: float
    height: float  # Of the highest target.
    surface: int  # A geom.
    qpos: np.ndarray  # With the gripper open, and pointing down above the centre.


def find_workspace(mj: Any, gripper: Gripper, centre: tuple[float, float] | None) -> Workspace:
    """Without a `centre`, it is in front of the arm, at the first of `AHEAD` where the gripper can point down."""
    data = mujoco.MjData(mj)
    data.qpos = gripper.opened_qpos
    ahead = (_placed(mj, data, gripper)[0] - data.xanchor[gripper.arm[0]])[:2]
    base = data.xanchor[gripper.arm[1]].copy()
    ahead = ahead / np.linalg.norm(ahead) if np.linalg.norm(ahead) > 0.15 * gripper.reach else np.array([1.0, 0])
    errors = []
    for place in [centre] if centre else [base[:2] + share * gripper.reach * ahead for share in AHEAD]:
        try:
            return _below(mj, data, gripper, np.array([*place, base[2]]))
        except UserError as error:
            errors.append(error)
    raise errors[0]


def _below(mj: Any, data: Any, gripper: Gripper, above: np.ndarray) -> Workspace:
    depths = {geom: _depth(mj, data, geom, above) for geom in fixed_geoms(mj) & set(solid_geoms(mj))}
    if not (below := {geom: depth for geom, depth in depths.items() if depth >= 0}):
        raise UserError("has nothing in front of the arm for a cube to lie on; set env.centre")
    surface = min(below, key=below.__getitem__)
    on_surface = above - [0, 0, below[surface]]
    qpos = _pointing_down(mj, data, gripper, on_surface + np.array([0, 0, WAITING * gripper.reach]))
    return Workspace(on_surface, HALF_WIDTH * gripper.reach, HIGHEST * gripper.reach, int(surface), qpos)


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


def _pointing_down(mj: Any, data: Any, gripper: Gripper, target: np.ndarray) -> np.ndarray:
    """The pose that is nearest the file's own, of those that put the grasp there and touch nothing."""
    places, random = mj.jnt_qposadr[gripper.arm], np.random.default_rng(0)
    low, high = gripper.ranges
    own, margin = gripper.opened_qpos[places], 0.05 * (high - low)

    def errors(angles: np.ndarray) -> np.ndarray:
        data.qpos[places] = angles
        point, axes = _placed(mj, data, gripper)
        return np.concatenate(
            [(point - target) / gripper.reach, 0.3 * (axes[:, 2] + [0, 0, 1]), 0.003 * (angles - own)]
        )

    for start in [own, *random.uniform(low, high, (STARTS, len(own)))]:
        bounds = low + margin, high - margin
        found = least_squares(errors, start.clip(*bounds), bounds=bounds)
        is_there = np.abs(errors(found.x)[:6]).max() < 0.02
        mujoco.mj_collision(mj, data)
        if is_there and not (mj.geom_bodyid[data.contact.geom][data.contact.dist < -1e-3] == 0).any():
            return data.qpos.copy()
    raise UserError(f"cannot point its gripper down at {target.round(2).tolist()}; set env.centre or env.keyframe")

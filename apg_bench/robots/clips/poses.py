"""Where a robot's bodies and collision shapes are, frame by frame."""

import functools
from typing import Any

import mujoco
import numpy as np

from apg_bench.robots.hulls import hull_points
from apg_bench.robots.spec_editing import fixed_geoms, solid_geoms

UPRIGHT = 0.7  # The share of its usual height above which a trunk counts as standing.


class Poses:
    """Of `qpos` [frame, nq]. The robot's bodies are those that move, and its trunk is the first."""

    def __init__(self, mj: Any, qpos: np.ndarray) -> None:
        self.mj, self.bodies = mj, np.flatnonzero(mj.body_weldid)
        self.geoms = np.array(sorted(set(solid_geoms(mj)) - fixed_geoms(mj)), int)
        data = mujoco.MjData(mj)
        self.positions = np.empty((len(qpos), len(self.bodies), 3))
        self.rotations = np.empty((len(qpos), len(self.bodies), 3, 3), np.float32)
        for frame, data.qpos in enumerate(qpos):
            mujoco.mj_kinematics(mj, data)
            self.positions[frame] = data.xpos[self.bodies]
            self.rotations[frame] = data.xmat[self.bodies].reshape(-1, 3, 3)

    def points(self, body: int, local: np.ndarray) -> np.ndarray:
        """[frame, 3]: a point [3] or [frame, 3] of a body's frame."""
        own = self.bodies.searchsorted(body)
        return self.positions[:, own] + (self.rotations[:, own] @ local[..., None])[..., 0]

    @functools.cached_property
    def lowest(self) -> np.ndarray:
        """[frame, geom, 3]: each geom's lowest point."""
        found = []
        for geom, body in zip(self.geoms, self.mj.geom_bodyid[self.geoms], strict=True):
            hull = hull_in_body(self.mj, geom).astype(np.float32)
            found.append(
                self.points(body, hull[(self.rotations[:, self.bodies.searchsorted(body), 2] @ hull.T).argmin(1)])
            )
        return np.stack(found, 1)

    @property
    def heights(self) -> np.ndarray:
        """[frame]: of the robot's lowest point."""
        return self.lowest[..., 2].min(1)

    @property
    def standing_height(self) -> float:
        """That point's height when the robot stands: the lower quartile, since it may also jump.

        Frames in which it lies or kneels do not count, since retargeting often leaves those in the floor.
        """
        tallness = self.positions[:, 0, 2] - self.heights
        return float(np.quantile(self.heights[tallness >= UPRIGHT * np.quantile(tallness, 0.9)], 0.25))

    @property
    def share_upside_down(self) -> float:
        """Of the frames, with the trunk turned by more than 120 degrees from the file's reference pose."""
        up = Poses(self.mj, self.mj.qpos0[None]).rotations[0, 0, 2]
        return float(np.mean(self.rotations[:, 0, 2] @ up < -0.5))

    def sliding_speeds(self, times: np.ndarray, within: float = np.inf) -> np.ndarray:
        """[frame - 1]: the speed of the slowest of the geoms' lowest points, which is zero for a planted foot.

        Only points count that are `within` so much of the robot's lowest.
        """
        carriers = self.bodies.searchsorted(self.mj.geom_bodyid[self.geoms])
        arms = np.einsum("fgji,fgj->fgi", self.rotations[:, carriers], self.lowest - self.positions[:, carriers])
        later = self.positions[1:, carriers] + np.einsum("fgij,fgj->fgi", self.rotations[1:, carriers], arms[:-1])
        is_low = (self.lowest[..., 2] <= self.heights[:, None] + within)[:-1]
        return np.linalg.norm(later - self.lowest[:-1], axis=-1).min(1, where=is_low, initial=np.inf) / np.diff(times)


def hull_in_body(mj: Any, geom: int) -> np.ndarray:
    """[point, 3]"""
    mujoco.mju_quat2Mat(turn := np.empty(9), mj.geom_quat[geom])
    return mj.geom_pos[geom] + hull_points(mj, geom) @ turn.reshape(3, 3).T


def size_of(mj: Any) -> float:
    """The robot's longest side, in the file's reference pose."""
    poses = Poses(mj, mj.qpos0[None])
    hulls = [poses.points(mj.geom_bodyid[geom], hull_in_body(mj, geom)) for geom in poses.geoms]
    return float(np.ptp(np.concatenate([poses.positions[0], *hulls]), axis=0).max())


def floor_of(mj: Any) -> float:
    mujoco.mj_kinematics(mj, data := mujoco.MjData(mj))
    return float(max(data.geom_xpos[geom, 2] for geom in fixed_geoms(mj) & set(solid_geoms(mj))))

"""A robot as flat shapes in perspective, which needs no display and no GPU."""

import itertools
from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np
from scipy.spatial import ConvexHull

from apg_bench.robots.hulls import BALL, hull_points
from apg_bench.robots.hulls import CORNERS as CORNERS
from apg_bench.robots.hulls import RING as RING

Shape = tuple[list[list[float]], str]  # An outline on the image plane, and its colour.
VIEW = np.array([0.35, -1.0, 0.42])  # The direction from the focus to the camera.
AHEAD = -VIEW / np.linalg.norm(VIEW)
RIGHT = np.cross(AHEAD, [0, 0, 1]) / np.linalg.norm(AHEAD[:2])
CAMERA_AXES = np.stack([RIGHT, np.cross(RIGHT, AHEAD), AHEAD], -1)
LIMBS = "#4a9fd4", "#0072b2"  # Bodies alternate between these colours.
TRUNK = "#d55e00"
GHOST = "#8fdcbc"
SHADOW = "#cfcfcf"
TILES = "#f4f4f4", "#e6e6e6"
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


class Scene:
    """The camera follows the first body sideways, from a distance that suits the robot's size."""

    def __init__(self, mj: Any) -> None:
        self.mj, self.data = mj, mujoco.MjData(mj)
        mujoco.mj_kinematics(mj, self.data)
        moving = [geom for geom in range(mj.ngeom) if mj.geom_bodyid[geom]]
        solid = [geom for geom in moving if mj.geom_contype[geom] or mj.geom_conaffinity[geom]]
        self.geoms = solid if len({mj.geom_bodyid[geom] for geom in solid}) > mj.nbody / 2 else moving
        points = np.concatenate([self.data.xpos[1:], *map(self._points, self.geoms)])
        self.size = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
        self.height = min(points[:, 2].mean(), 0.45 * self.size)
        self.ground_height: Callable[[np.ndarray], np.ndarray] = lambda xy: 0 * xy[..., 0]  # [..., 2] -> [...]

    def focus(self, qpos: Any, ghost: Any = None) -> np.ndarray:
        """[3]: where the camera looks."""
        self._pose(qpos)
        middle = self.data.xpos[1] if ghost is None else (self.data.xpos[1] + ghost[:3]) / 2
        return self._on_ground(middle) + np.array([0, 0, self.height])

    def shapes(self, qpos: list[float], marker: list[float] | None = None, ghost: Any = None) -> list[Shape]:
        """From the back to the front, on an image plane from -1 to 1. `ghost` is another qpos."""
        self._focus = self.focus(qpos, ghost)
        trunks = [self.mj.body_weldid[1], *self.mj.jnt_bodyid[self.mj.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)]]
        solids = [
            (self._points(geom), TRUNK if self.mj.geom_bodyid[geom] in trunks else LIMBS[self.mj.geom_bodyid[geom] % 2])
            for geom in self.geoms
        ]
        if not solids:  # Its meshes could not be read.
            ends = [self.data.xpos[[body, self.mj.body_parentid[body]]] for body in range(1, self.mj.nbody)]
            solids = [((pair[:, None] + 0.03 * self.size * BALL).reshape(-1, 3), LIMBS[1]) for pair in ends]
        solids += [(np.array(marker) + 0.025 * self.size * BALL, "#009e73")] if marker else []
        if ghost is not None:
            self._pose(ghost)
            solids += [(self._points(geom), GHOST) for geom in self.geoms]
        solids.sort(key=lambda solid: solid[0].mean(0) @ VIEW)
        shadows = [(self._on_ground(points), SHADOW) for points, _ in solids]
        return [*self._floor(), *((self._outline(points), colour) for points, colour in (*shadows, *solids))]

    def _pose(self, qpos: Any) -> None:
        self.data.qpos[:] = qpos
        mujoco.mj_kinematics(self.mj, self.data)

    def _floor(self) -> list[Shape]:
        side = self.size / 2
        x, y = np.floor(self._focus[:2] / side).astype(int)
        cells = list(itertools.product(range(x - 7, x + 5), range(y - 3, y + 9), [0]))
        outlines = self._projected(self._on_ground((np.array(cells)[:, None] + SQUARE) * side)).tolist()
        return [(outline, TILES[sum(cell) % 2]) for outline, cell in zip(outlines, cells, strict=True)]

    def _on_ground(self, points: np.ndarray) -> np.ndarray:
        """[..., 3] -> the points of the ground that are below them."""
        return np.concatenate([points[..., :2], self.ground_height(points[..., :2])[..., None]], -1)

    def _points(self, geom: int) -> np.ndarray:
        return self.data.geom_xpos[geom] + hull_points(self.mj, geom) @ self.data.geom_xmat[geom].reshape(3, 3).T

    def _outline(self, points: np.ndarray) -> list[list[float]]:
        flat = self._projected(points)
        return flat[ConvexHull(flat, qhull_options="QJ").vertices].tolist()

    def _projected(self, points: np.ndarray) -> np.ndarray:
        """[..., 3] in the world -> [..., 2] on the image plane."""
        seen = (points - self._focus + 3 * self.size * AHEAD) @ CAMERA_AXES
        return 4 * seen[..., :2] / seen[..., 2:]

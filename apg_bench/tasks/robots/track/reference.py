"""The clips end to end, as tables with a row for each frame."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.robots.clips.clearances import shortfalls
from apg_bench.robots.clips.clip import Clip
from apg_bench.robots.clips.poses import Poses, floor_of, hull_in_body, size_of

PREVIEW_SECONDS = 0.0, 0.15, 0.4  # How far ahead the actor sees the clip. Zero is the next frame.
NEAR_FLOOR = 0.05  # Of the robot's size. A shape that comes so low may touch the floor,
SHIELD_DISTANCE = 0.15  # unless another one, within this distance of it,
SHIELD_DEPTH = 0.004  # is lower by this.


class LimbEnd(NamedTuple):
    body: int
    point: np.ndarray  # [3], in the body's frame.


class Reference:
    """Each table is a cached array [frame, ...], and `at` reads one."""

    def __init__(self, clips: list[Clip], mj: Any, home: np.ndarray, period: float) -> None:
        self.clips, self.mj, self.home, self.period, self.size = clips, mj, home, period, size_of(mj)
        self.qpos, self.qvel = (np.concatenate([getattr(clip, name) for clip in clips]) for name in ("qpos", "qvel"))
        lengths = [len(clip.qpos) for clip in clips]
        self.firsts, self.last = np.cumsum([0, *lengths[:-1]]), np.repeat(np.cumsum(lengths) - 1, lengths)
        self.poses = Poses(mj, self.qpos)
        self._tensors: dict[tuple, Tensor] = {}

    def __len__(self) -> int:
        return len(self.qpos)

    def at(self, table: str, frame: Tensor) -> Tensor:
        """`frame` [n, 1] -> [n, ...]"""
        if (key := (table, frame.dtype, frame.device)) not in self._tensors:
            self._tensors[key] = torch.from_numpy(np.array(getattr(self, table), float)).to(frame.device, frame.dtype)
        return self._tensors[key][frame[:, 0].long()]

    @functools.cached_property
    def limb_ends(self) -> list[LimbEnd]:
        """For each body that carries no further joint: the middle of the far half of its collision shapes."""
        mj, found = self.mj, []
        links = np.unique(mj.body_weldid[self.poses.bodies])
        for link in np.setdiff1d(links, mj.body_weldid[mj.body_parentid[links]]):
            geoms = self.poses.geoms[mj.body_weldid[mj.geom_bodyid[self.poses.geoms]] == link]
            body = mj.geom_bodyid[geoms].max(initial=link)
            hull = np.vstack(
                [np.zeros((1, 3)), *(hull_in_body(mj, geom) for geom in geoms[mj.geom_bodyid[geoms] == body])]
            )
            far = hull[(distances := np.linalg.norm(hull, axis=1)) >= distances.max() / 2]
            found.append(LimbEnd(int(body), (far.min(0) + far.max(0)) / 2))
        return found

    @functools.cached_property
    def on_floor(self) -> set[int]:
        """The bodies that touch the floor somewhere in the clips, or nearly do."""
        lowest, bodies = self.poses.lowest / self.size, set()
        is_near = lowest[..., 2] < floor_of(self.mj) / self.size + NEAR_FLOOR
        for own, geom in enumerate(self.poses.geoms):
            gaps = lowest[is_near[:, own]] - lowest[is_near[:, own], own, None]
            if (
                not ((gaps[..., 2] < -SHIELD_DEPTH) & (np.linalg.norm(gaps[..., :2], axis=-1) < SHIELD_DISTANCE))
                .any(1)
                .all()
            ):
                bodies.add(int(self.mj.geom_bodyid[geom]))
        return bodies

    # The tables. Positions are from the point of the floor's plane that is below the trunk.

    @functools.cached_property
    def bodies(self) -> np.ndarray:
        """[frame, body, 3]"""
        return self.poses.positions - self.qpos[:, None, :3] * [1, 1, 0]

    @functools.cached_property
    def ends(self) -> np.ndarray:
        """[frame, limb, 3]"""
        return self._ends_in_world - self.qpos[:, None, :3] * [1, 1, 0]

    @functools.cached_property
    def end_velocities(self) -> np.ndarray:
        """[frame, limb, 3]"""
        by_clip = np.split(self._ends_in_world, self.firsts[1:])
        return np.concatenate([np.gradient(each, self.period, axis=0) for each in by_clip])

    @functools.cached_property
    def gravity(self) -> np.ndarray:
        """[frame, 3]: the way down, in the trunk's frame."""
        return -self._axes[:, 2]

    @functools.cached_property
    def sunk(self) -> np.ndarray:
        """[frame]: how far the robot is in the floor."""
        return (floor_of(self.mj) - self.poses.heights).clip(0)

    @functools.cached_property
    def shortfalls(self) -> np.ndarray:
        """[frame, pair, 1 + joint]: how much too near two links are, as a linear function of the joints."""
        return np.concatenate([shortfalls(self.mj, clip.qpos, self.home, self.size) for clip in self.clips])

    @functools.cached_property
    def preview(self) -> np.ndarray:
        """[frame, feature]: the next joint angles, and the coming motion of the trunk and the limbs' ends."""
        velocity = np.einsum("fi,fij->fj", self.qvel[:, :3], self._axes)
        ends = (self._ends_in_world - self.qpos[:, None, :3]) @ self._axes
        trunk = [self.gravity, velocity, self.qvel[:, 3:6], self.qpos[:, 2:3]]
        outline = np.hstack([*trunk, ends.reshape(len(self), -1), self.ends[..., 2]])
        return np.hstack([self._later(self.qpos[:, 7:], 0), *(self._later(outline, each) for each in PREVIEW_SECONDS)])

    @functools.cached_property
    def _axes(self) -> np.ndarray:
        return self.poses.rotations[:, 0]

    @functools.cached_property
    def _ends_in_world(self) -> np.ndarray:
        return np.stack([self.poses.points(*end) for end in self.limb_ends], 1)

    def _later(self, table: np.ndarray, seconds: float) -> np.ndarray:
        """Each frame's row of so much later, within its own clip."""
        return table[np.minimum(np.arange(len(self)) + max(round(seconds / self.period), 1), self.last)]

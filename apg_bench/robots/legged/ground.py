"""Hills and bumps: a sum of waves, which is a height field in the physics and a formula in the rewards."""

import math
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.robots.spec_editing import fixed_geoms, place_in_world, solid_geoms

PERIOD = 24  # The distance after which the ground repeats, in robot heights.
MARGIN = 0.75  # How far the height field reaches from its middle, in periods.
CELLS = 4  # Height field cells per robot height.
HILLS = [[1, 0], [0, 1]]  # Each wave's cycles per period, along x and y.
BUMPS = [[13, 5], [-7, 16], [17, -11]]


@dataclass(frozen=True)
class Ground:
    level: float
    size: float  # The robot's height.
    roughness: float  # The bumps' largest height above the hills.
    slope: float  # The hills' steepest, in degrees.

    @property
    def is_flat(self) -> bool:
        return not self.roughness and not self.slope

    @property
    def period(self) -> float:
        return PERIOD * self.size

    def height(self, xy: Tensor) -> Tensor:
        """[..., 2] -> [...]"""
        if self.is_flat:
            return torch.full_like(xy[..., 0], self.level)
        hill = math.tan(math.radians(self.slope)) * self.period / math.tau / math.sqrt(2)
        heights = xy.new_tensor([hill] * len(HILLS) + [self.roughness / len(BUMPS)] * len(BUMPS))
        waves = xy.new_tensor(HILLS + BUMPS) * (math.tau / self.period)
        return self.level + ((xy @ waves.T).sin() * heights).sum(-1)

    def wrapped(self, qpos: Tensor) -> Tensor:
        """The ground repeats, so a robot that nears its edge is moved to the same place on the other side."""
        if self.is_flat:
            return qpos
        return torch.cat([qpos[:, :2] - self.period * (qpos[:, :2] / self.period + 0.5).floor(), qpos[:, 2:]], 1)

    def build(self, spec: Any, revision: int) -> None:
        """Turns the file's planes into this height field."""
        half, count = MARGIN * self.period, round(2 * MARGIN * PERIOD * CELLS) + 1
        line = torch.linspace(-half, half, count, dtype=torch.float64, device="cpu")
        heights = self.height(torch.stack(torch.meshgrid(line, line, indexing="xy"), -1)).numpy()
        size = [half, half, np.ptp(heights), self.size]
        spec.add_hfield(name="rough_ground", nrow=count, ncol=count, size=size, userdata=heights.ravel())
        for geom in [geom for geom in spec.geoms if geom.type == mujoco.mjtGeom.mjGEOM_PLANE]:
            geom.pos = [0, 0, heights.min()]
            if revision > 2:
                place_in_world(spec, geom, geom.pos.copy())
            geom.type, geom.hfieldname = mujoco.mjtGeom.mjGEOM_HFIELD, "rough_ground"


def levelled(spec: Any) -> list[str]:
    """A floor that slopes is made level, at the height of its own origin."""
    mujoco.mj_kinematics(model := spec.compile(), data := mujoco.MjData(model))
    planes = [geom for geom in solid_geoms(model) if model.geom_type[geom] == int(mujoco.mjtGeom.mjGEOM_PLANE)]
    if not (sloping := [geom for geom in spec.geoms if geom.id in planes and data.geom_xmat[geom.id, 8] < 1 - 1e-9]):
        return []
    for geom in sloping:
        place_in_world(spec, geom, data.geom_xpos[geom.id])
    return ["has a floor that slopes, which was made level; env.slope gives it hills"]


def cleared(spec: Any) -> list[str]:
    """The robot is blind, and the rewards know only `Ground`. So the file's own stairs and hills must go."""
    model, kinds = spec.compile(), mujoco.mjtGeom
    solid = fixed_geoms(model) & set(solid_geoms(model))
    fixed = [geom for geom in spec.geoms if geom.id in solid]
    floors = [geom for kind in (kinds.mjGEOM_PLANE, kinds.mjGEOM_HFIELD) for geom in fixed if geom.type == kind]
    if not floors or (len(fixed) == 1 and floors[0].type == kinds.mjGEOM_PLANE):
        return []
    if floors[0].type == kinds.mjGEOM_HFIELD:
        floors[0].type, floors[0].hfieldname, floors[0].size = kinds.mjGEOM_PLANE, "", [0, 0, 1]
    obstacles = [geom for geom in fixed if geom.id != floors[0].id]
    for geom in obstacles:  # A sensor may name it, so it is not deleted.
        geom.contype, geom.conaffinity, geom.rgba = 0, 0, [0, 0, 0, 0]
    for pair in list(spec.pairs):
        if {pair.geomname1, pair.geomname2} & {geom.name for geom in obstacles}:
            spec.delete(pair)
    return ["has hills or obstacles, so only a level floor was kept; env.roughness and env.slope make it uneven"]

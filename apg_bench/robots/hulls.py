"""Points whose convex hull is a geom."""

import itertools
from typing import Any

import mujoco
import numpy as np

_angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
RING = np.stack([np.cos(_angles), np.sin(_angles), 0 * _angles], -1)
BALL = np.concatenate([RING * np.cos(tilt) + [0, 0, np.sin(tilt)] for tilt in np.linspace(-1.4, 1.4, 9)])
CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))
MESH_POINTS = 400  # A larger mesh is thinned to about so many.


def hull_points(mj: Any, geom: int) -> np.ndarray:
    """[point, 3], in the geom's frame. Round shapes and large meshes come out about 1% too small."""
    size, kind = mj.geom_size[geom], mujoco.mjtGeom(mj.geom_type[geom]).name
    if kind == "mjGEOM_MESH":
        mesh = mj.geom_dataid[geom]
        points = mj.mesh_vert[mj.mesh_vertadr[mesh] :][: mj.mesh_vertnum[mesh]]
        if (graph := mj.mesh_graphadr[mesh]) >= 0:  # It lists the corners of the hull.
            count = mj.mesh_graph[graph]
            points = points[mj.mesh_graph[graph + 2 + count :][:count]]
        return points[:: max(1, len(points) // MESH_POINTS)]
    ends = np.array([[[0, 0, -size[1]]], [[0, 0, size[1]]]])
    shapes = {
        "mjGEOM_SPHERE": size[0] * BALL,
        "mjGEOM_ELLIPSOID": size * BALL,
        "mjGEOM_CAPSULE": size[0] * BALL + ends,
        "mjGEOM_CYLINDER": size[0] * RING + ends,
    }
    return shapes.get(kind, size * CORNERS).reshape(-1, 3)

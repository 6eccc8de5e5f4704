"""Contacts that need a search: MuJoCo's own collision functions find the points, and this file gives them a gradient.

A contact point lies where both surfaces have the same normal. When the geoms move, the normal turns and the point
slides over each surface by that surface's radii of curvature. A flat direction has a very large radius.
Source: Montana, "The Kinematics of Contact and Grasp", 1988.
"""

import ctypes
import functools
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.collision import Point, frame_of
from apg_bench.physics.kinematics import Placement
from apg_bench.physics.model import Array
from apg_bench.physics.pairs import BOX, CAPSULE, CYLINDER, ELLIPSOID, SPHERE
from apg_bench.physics.spatial import cross, dot, norm, outer, times, unit

MAX_POINTS = mujoco.mjMAXCONPAIR
_INSIDE = 0.999  # A point is on a face, and not on its edge, within this share of the face's size.
_Search = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3, ctypes.c_int, ctypes.c_int, ctypes.c_double)


@functools.cache
def search_address(first_kind: int, second_kind: int) -> int:
    """The address of a collision function in MuJoCo's table mjCOLLISIONFUNC, which its Python package does not wrap."""
    library = ctypes.CDLL(str(next(Path(mujoco.__file__).parent.glob("*mujoco.*"))))
    kinds = int(mujoco.mjtGeom.mjNGEOMTYPES)
    return (ctypes.c_void_p * kinds * kinds).in_dll(library, "mjCOLLISIONFUNC")[first_kind][second_kind] or 0


def search(mj: Any, data: Any, first: int, second: int, margin: float) -> Array:
    """The fields of `Point`, [point, 10], for two geoms where `data` has them."""
    found, function = np.zeros((MAX_POINTS, 10)), _Search(search_address(mj.geom_type[first], mj.geom_type[second]))
    return found[: function(mj._address, data._address, found.ctypes.data, first, second, margin)]


class _Surface(NamedTuple):
    """A surface's curvature at a point. Each field is [n, 3, 3] or [n, 2, 2]."""

    radii: Tensor  # The radii of curvature, in the directions that are not flat.
    flat: Tensor  # The projection onto the flat directions.


def attached(kinds: tuple[int, int], first: Placement, second: Placement, sizes: Tensor, point: Point) -> Point:
    """`point` with the same values, but with a gradient with respect to the two placements."""
    normal, half_way = point.normal, point.normal * point.dist[:, None] / 2
    tangents, scale = frame_of(point)[:, 1:], norm(sizes).amin(1)
    surfaces, shifts, tilts = [], [], []
    for kind, geom, size, sign in zip(kinds, (first, second), sizes.unbind(1), (1, -1), strict=True):
        pos, mat = geom.pos.detach(), geom.mat.detach()
        arm, to_tangents = point.pos - sign * half_way - pos, tangents @ mat
        surface = _surface(kind, size, times(mat.mT, arm), times(mat.mT, sign * normal))
        curved, flat = (to_tangents @ part @ to_tangents.mT for part in surface)
        surfaces.append(_Surface(curved, _as_projection(flat)))
        turn = cross(mat.mT, (geom.mat - mat).mT).sum(1) / 2
        shifts.append(geom.pos - pos + cross(turn, arm))
        tilts.append(times(tangents, cross(turn, normal)))

    radii, least = _radii(surfaces[0], surfaces[1], scale)
    dist = point.dist.maximum(-least / 2)[:, None]
    total, parting = radii[0] + radii[1] + dist[..., None] * _identity(scale), times(tangents, shifts[1] - shifts[0])
    # How far the normal turns against each geom. That is tiny where it is flat, so it must not come from a difference.
    turns = [
        _solve(total, parting + times(radii[other], tilts[other] - tilts[own]) - dist * tilts[own])
        for own, other in ((0, 1), (1, 0))
    ]
    slide = times(radii[0], turns[0]) - times(radii[1], turns[1])
    dist = point.dist + dot(shifts[1] - shifts[0], normal)
    pos = point.pos + (shifts[0] + shifts[1] + times(tangents.mT, slide)) / 2
    return Point(dist, pos, normal + times(tangents.mT, tilts[0] + turns[0]), point.tangent)


def _surface(kind: int, size: Tensor, point: Tensor, normal: Tensor) -> _Surface:
    """In the geom's own axes. Meshes and height fields count as flat."""
    identity = torch.eye(3, dtype=size.dtype, device=size.device).expand(len(size), 3, 3)
    zero, radius, axis = torch.zeros_like(identity), size[:, :1, None], identity[:, 2]
    along_axis = outer(axis, axis) * (point[:, 2].abs() < _INSIDE * size[:, 1])[:, None, None]
    if kind in (SPHERE, CAPSULE):
        return _Surface(radius * identity, along_axis if kind == CAPSULE else zero)
    if kind == ELLIPSOID:
        height = norm(size * normal)[:, None]
        support = size**2 * normal / height
        return _Surface((identity * size[:, None] ** 2 - outer(support, support)) / height[..., None], zero)
    if kind == BOX:
        return _Surface(zero, identity * ((point.abs() < _INSIDE * size) & (normal.abs() < 0.7))[:, None])
    if kind == CYLINDER:
        around, lean = unit(cross(axis, point)), norm(normal[:, :2])[:, None, None]
        is_on_cap = (norm(point[:, :2])[:, None, None] < _INSIDE * radius) & (lean < 0.7)
        rim = torch.where(lean > 0.05, radius / lean, 0) * outer(around, around)
        return _Surface(zero.where(is_on_cap, rim), identity.where(is_on_cap, along_axis))
    return _Surface(zero, identity)


def _as_projection(flat: Tensor) -> Tensor:
    """[n, 2, 2]. An edge or a face that leans against the normal, as at a height field's seam, looks shortened."""
    trace = (flat[:, 0, 0] + flat[:, 1, 1])[:, None, None]
    return _identity(flat).where(trace > 1.001, flat / trace.clamp_min(1e-6))


def _radii(first: _Surface, second: _Surface, scale: Tensor) -> tuple[list[Tensor], Tensor]:
    """Both surfaces' radii [n, 2, 2], and a lower bound [n] on their sum.

    Where both are flat in one direction, or both are sharp, the contact point is not unique. The second surface then
    counts as flat only where the first is not.
    """
    curved, size = first.radii + second.radii, scale[:, None, None]
    both = first.flat + second.flat
    is_defined = (_least_eigenvalue(-both) > -1.99) & (_least_eigenvalue(curved + size * both) > 2e-3 * scale)
    second_flat = second.flat.where(is_defined[:, None, None], _identity(scale) - first.flat)
    large = size / torch.finfo(scale.dtype).eps ** 0.5
    radii = [first.radii + large * first.flat, second.radii + large * second_flat]
    return radii, _least_eigenvalue(curved + size * (first.flat + second_flat))


def _identity(like: Tensor) -> Tensor:
    return torch.eye(2, dtype=like.dtype, device=like.device)


def _least_eigenvalue(matrix: Tensor) -> Tensor:
    a, b, _, d = matrix.flatten(1).unbind(1)
    return (a + d) / 2 - (((a - d) / 2) ** 2 + b * b).sqrt()


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    (a, b, _, d), (x, y) = matrix.flatten(1).unbind(1), vector.unbind(1)
    return torch.stack([d * x - b * y, a * y - b * x], 1) / (a * d - b * b)[:, None]

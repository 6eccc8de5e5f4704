"""Where two geoms touch, for the pairs that have a closed form. convex.py has the others. Source: #collision-detection.

Each function takes two placements [n, ...] and their sizes [n, 2, 3], and lists every point that could touch.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from apg_bench.physics.kinematics import Placement
from apg_bench.physics.pairs import BOX, CAPSULE, CYLINDER, ELLIPSOID, PLANE, SPHERE
from apg_bench.physics.spatial import cross, dot, norm, times, unit

FAR = 1e3  # The distance of a point that MuJoCo would not report.


class Point(NamedTuple):
    dist: Tensor  # [n]: below zero where the geoms overlap.
    pos: Tensor  # [n, 3], midway between the surfaces.
    normal: Tensor  # [n, 3], from the first geom to the second.
    tangent: Tensor  # [n, 3]: the first axis of the friction pyramid. Zero leaves the choice to `frame_of`.

    def where(self, exists: Tensor) -> "Point":
        return self._replace(dist=self.dist.where(exists, FAR))


def frame_of(point: Point) -> Tensor:
    """[n, 3, 3]: the normal and two tangents, as rows. MuJoCo's choice matters, because a pyramid is not round."""
    normal, (x, y, z) = point.normal, torch.eye(3, dtype=point.dist.dtype, device=point.dist.device)
    usual = torch.where(normal[:, 1:2].abs() < 0.5, y, z)
    hint = torch.where(dot(point.tangent, point.tangent)[:, None] < 0.25, usual, point.tangent)
    tangent = hint - normal * dot(normal, hint)[:, None]
    tangent = unit(torch.where(dot(tangent, tangent)[:, None] < 1e-12, x, tangent))
    return torch.stack([normal, tangent, cross(normal, tangent)], 1)


def boxes_overlap(first: Placement, second: Placement, boxes: Tensor) -> Tensor:
    """False where a face of one bounding box has the other outside. `boxes` [..., 2, 6] are centres and halves."""
    (centre, half), (other_centre, other_half) = (box.split(3, -1) for box in boxes.unbind(-2))
    gap = second.pos + times(second.mat, other_centre) - first.pos - times(first.mat, centre)
    cosines = (first.mat.mT @ second.mat).abs()
    is_within = times(first.mat.mT, gap).abs() <= half + times(cosines, other_half)
    return (is_within & (times(second.mat.mT, gap).abs() <= other_half + times(cosines.mT, half))).all(-1)


def plane_sphere(plane: Placement, sphere: Placement, sizes: Tensor) -> list[Point]:
    return [_over_plane(plane, sphere.pos, sizes[:, 1, 0])]


def plane_capsule(plane: Placement, capsule: Placement, sizes: Tensor) -> list[Point]:
    axis = capsule.mat[..., 2]
    ends = (capsule.pos + sign * axis * sizes[:, 1, 1:2] for sign in (1, -1))
    return [_over_plane(plane, end, sizes[:, 1, 0])._replace(tangent=axis) for end in ends]


def plane_ellipsoid(plane: Placement, ellipsoid: Placement, sizes: Tensor) -> list[Point]:
    lowest = -sizes[:, 1] * unit(sizes[:, 1] * times(ellipsoid.mat.mT, plane.mat[..., 2]))
    return [_over_plane(plane, ellipsoid.pos + times(ellipsoid.mat, lowest))]


def plane_box(plane: Placement, box: Placement, sizes: Tensor) -> list[Point]:
    """The corners of its lower half."""
    edges = box.mat * sizes[:, 1, None]
    corners = (times(edges, sizes.new_tensor(signs)) for signs in itertools.product((-1, 1), repeat=3))
    return [_over_plane(plane, box.pos + corner).where(dot(corner, plane.mat[..., 2]) <= 0) for corner in corners]


def plane_cylinder(plane: Placement, cylinder: Placement, sizes: Tensor) -> list[Point]:
    """The lowest point of each rim, and two more of the lower rim that make a triangle with its first."""
    normal, (side, _, axis) = plane.mat[..., 2], cylinder.mat.unbind(-1)
    axis = torch.where(dot(axis, normal)[:, None] > 0, -axis, axis)
    downhill = cross(axis, cross(axis, normal))
    is_upright = dot(downhill, downhill)[:, None] < 1e-12
    outward = unit(torch.where(is_upright, side, downhill)) * sizes[:, 1, :1]
    across, down = cross(outward, axis) * (3**0.5 / 2), axis * sizes[:, 1, 1:2]
    offsets = outward + down, outward - down, down - outward / 2 + across, down - outward / 2 - across
    return [_over_plane(plane, cylinder.pos + offset) for offset in offsets]


def sphere_sphere(first: Placement, second: Placement, sizes: Tensor) -> list[Point]:
    return [_between_balls(first.pos, second.pos, sizes)]


def sphere_capsule(sphere: Placement, capsule: Placement, sizes: Tensor) -> list[Point]:
    return [_between_balls(sphere.pos, _nearest_on_axis(capsule, sizes[:, 1, 1], sphere.pos), sizes)]


def capsule_capsule(first: Placement, second: Placement, sizes: Tensor) -> list[Point]:
    """Parallel capsules touch at both ends of the stretch that they share."""
    axis, other_axis, (half, other_half) = first.mat[..., 2], second.mat[..., 2], sizes[..., 1].unbind(1)
    across = cross(axis, other_axis)
    sine_squared = dot(across, across)
    is_parallel = sine_squared < 1e-8
    crossing = dot(cross(second.pos - first.pos, other_axis), across) / sine_squared.where(~is_parallel, 1)
    points = []
    for along in half.where(is_parallel, crossing.clamp(-half, half)), -half:
        on_second = _nearest_on_axis(second, other_half, first.pos + axis * along[:, None])
        points.append(_between_balls(_nearest_on_axis(first, half, on_second), on_second, sizes, across))
    return [points[0], points[1].where(is_parallel)]


CLOSED_FORMS: dict[tuple[int, int], Callable[[Placement, Placement, Tensor], list[Point]]] = {
    (PLANE, SPHERE): plane_sphere,
    (PLANE, CAPSULE): plane_capsule,
    (PLANE, ELLIPSOID): plane_ellipsoid,
    (PLANE, CYLINDER): plane_cylinder,
    (PLANE, BOX): plane_box,
    (SPHERE, SPHERE): sphere_sphere,
    (SPHERE, CAPSULE): sphere_capsule,
    (CAPSULE, CAPSULE): capsule_capsule,
}


def _over_plane(plane: Placement, centre: Tensor, radius: Tensor | float = 0) -> Point:
    normal = plane.mat[..., 2]
    dist = dot(centre - plane.pos, normal) - radius
    return Point(dist, centre - normal * (radius + dist / 2)[:, None], normal, torch.zeros_like(normal))


def _between_balls(centre: Tensor, other: Tensor, sizes: Tensor, across: Tensor | None = None) -> Point:
    """`across` is the normal where the centres meet, as when two capsules cross in a plane."""
    gap, radius = other - centre, sizes[:, 0, 0]
    dist = norm(gap) - radius - sizes[:, 1, 0]
    usual = gap.new_tensor([1, 0, 0])
    across = usual if across is None else across.where(dot(across, across)[:, None] > 1e-12, usual)
    normal = unit(torch.where(dot(gap, gap)[:, None] < 1e-12, across, gap))
    return Point(dist, centre + normal * (radius + dist / 2)[:, None], normal, torch.zeros_like(normal))


def _nearest_on_axis(capsule: Placement, half: Tensor, point: Tensor) -> Tensor:
    axis = capsule.mat[..., 2]
    return capsule.pos + axis * dot(point - capsule.pos, axis).clamp(-half, half)[:, None]

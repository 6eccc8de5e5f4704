"""Where geoms touch. Every point that could touch is always computed, so nothing branches."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.robots.kinematics import Pose
from apg_bench.robots.model import Model, snapped
from apg_bench.robots.pairs import BOX, CAPSULE, SPHERE, Pair
from apg_bench.robots.spatial import cross, dot, norm

FAR = 1e3  # The distance of a point that MuJoCo would not report.


class Touch(NamedTuple):
    distance: Tensor  # [n, point]: below zero where the geoms overlap.
    position: Tensor  # [n, point, 3], midway between the surfaces.
    frame: Tensor  # [n, point, 3, 3]: its rows are the normal and two tangents.


class Geom:
    """A geom in its link's frame."""

    def __init__(self, model: Model, number: int) -> None:
        self.kind = model.mj.geom_type[number]
        self.size = model.mj.geom_size[number]
        self.body = model.mj.geom_bodyid[number]
        self.link = model.link_of_body[self.body]
        self.centre = model.local(self.link, model.reference.geom_xpos[number])
        self.axes = snapped(model.reference.geom_xmat[number].reshape(3, 3).T)  # Its rows are x, y and z.
        self.half_axis = self.axes[2] * (0 if self.kind == SPHERE else self.size[1])


def on_plane(model: Model, pose: Pose, pair: Pair) -> Touch:
    plane, geom, constant = Geom(model, pair.first), Geom(model, pair.second), pose.origin.new_tensor
    normal, radius, hint, is_reported = constant(plane.axes[2]), 0.0, None, None
    if geom.kind in (SPHERE, CAPSULE):
        local, radius = geom.centre + np.array([[1], [-1]][: 1 + (geom.kind == CAPSULE)]) * geom.half_axis, geom.size[0]
        points = pose.points([geom.link] * len(local), local)
        hint = pose.directions([geom.link], geom.axes[2:]) if geom.kind == CAPSULE else None
    elif geom.kind == BOX:
        corners = pose.directions(
            [geom.link] * 8, (2 * np.array(list(np.ndindex(2, 2, 2))) - 1) * geom.size @ geom.axes
        )
        points, is_reported = pose.points([geom.link], geom.centre[None]) + corners, dot(corners, normal) <= 0
    else:
        points = _cylinder_points(pose, geom, normal)
    distance = dot(points, normal) + (dot(pose.origin - constant(plane.centre), normal) - constant(radius))[:, None]
    position = points - normal * (constant(radius) + distance / 2)[..., None]
    distance = distance if is_reported is None else distance.where(is_reported, FAR)
    return Touch(distance, position, _frame(normal, hint).expand(*distance.shape, 3, 3))


def _cylinder_points(pose: Pose, geom: Geom, normal: Tensor) -> Tensor:
    """The lowest point of each rim, and two more of the lower rim that make a triangle with its first."""
    side, _, axis = pose.directions([geom.link] * 3, geom.axes).unbind(1)
    axis = torch.where(dot(axis, normal)[:, None] > 0, -axis, axis)
    downhill = axis * dot(axis, normal)[:, None] - normal
    is_upright = dot(downhill, downhill)[:, None] < 1e-12
    outward = torch.where(is_upright, side, downhill / norm(downhill.where(~is_upright, 1))[:, None]) * geom.size[0]
    across, down = cross(outward, axis) * (3**0.5 / 2), axis * geom.size[1]
    offsets = [outward + down, outward - down, down - outward / 2 + across, down - outward / 2 - across]
    return pose.points([geom.link], geom.centre[None]) + torch.stack(offsets, 1)


def segments(pose: Pose, geoms: list[Geom]) -> Tensor:
    """[n, geom, 8]: the centre, the unit axis, the half length and the radius of spheres and capsules."""
    links = [geom.link for geom in geoms]
    centres = pose.points(links, np.array([geom.centre for geom in geoms]))
    axes = pose.directions(links, np.array([geom.axes[2] * (geom.kind == CAPSULE) for geom in geoms]))
    sizes = centres.new_tensor([[geom.size[1] * (geom.kind == CAPSULE), geom.size[0]] for geom in geoms])
    return torch.cat([centres, axes, sizes.expand(len(centres), -1, -1)], -1)


def between_segments(first: Tensor, second: Tensor) -> Touch:
    """The nearest points of two arrays of `segments`."""
    (centre, axis, half, radius), (other, other_axis, other_half, other_radius) = (
        each.split([3, 3, 1, 1], -1) for each in (first, second)
    )
    gap = other - centre
    cosine, ahead, other_ahead = (
        dot(*both)[..., None] for both in ((axis, other_axis), (axis, gap), (other_axis, gap))
    )
    along = ((ahead - cosine * other_ahead) / (1 - cosine * cosine).clamp_min(1e-6)).clamp(-half, half)
    other_along = (cosine * along - other_ahead).clamp(-other_half, other_half)
    along = (ahead + cosine * other_along).clamp(-half, half)
    between = gap + other_axis * other_along - axis * along
    length = norm(between)[..., None]
    normal, distance = between * (1 / length), length - (radius + other_radius)
    return Touch(distance[..., 0], centre + axis * along + normal * (radius + distance / 2), _frame(normal, None))


def _frame(normal: Tensor, hint: Tensor | None) -> Tensor:
    """MuJoCo's choice of tangents, which matters because a friction pyramid is not round."""
    x, y, z = torch.eye(3, dtype=normal.dtype, device=normal.device)
    hint = torch.where(normal[..., 1:2].abs() < 0.5, y, z) if hint is None else hint
    tangent = hint - normal * dot(normal, hint)[..., None]
    tangent = torch.where(dot(tangent, tangent)[..., None] < 1e-12, x, tangent)
    tangent = tangent * (1 / norm(tangent))[..., None]
    return torch.stack([normal.expand_as(tangent), tangent, cross(normal, tangent)], -2)

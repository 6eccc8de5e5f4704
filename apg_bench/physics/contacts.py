"""A contact as a soft constraint, with a pyramid or an elliptic cone of friction. Source: #contact.

A contact measures the relative motion of its two bodies along `dim` wrenches: the normal, and each direction of
friction times its coefficient. So scaled, every pyramid is regular and every cone is round.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from apg_bench.physics.collision import Point, frame_of
from apg_bench.physics.impedance import Softness, impedance_at, weight_of
from apg_bench.physics.spatial import cross, dot, norm, times, wrench_at

_MAX_HARDENING = 1e3  # A pyramid hardens without bound as its friction vanishes, which float32 could not follow.
Stiffness = Callable[[Tensor], Tensor]  # Changes of the residual [..., n, dim] -> how much each lowers the force.


class Cone(NamedTuple):
    """The settings that change the form of a contact's equations."""

    dim: int
    is_elliptic: bool
    impratio: float
    power: float  # Of solimp.


class Material(NamedTuple):
    """A pair's parameters, each [n] but the first."""

    friction: Tensor  # [n, 5]
    margin: Tensor
    invweight: Tensor
    friction_damping: Tensor  # Only an elliptic cone's can differ from the normal's.
    soft: Softness

    def hardened(self, factors: Tensor) -> "Material":
        """[n, 2], on the stiffness and the damping."""
        stiffer, damped = factors.unbind(1)
        soft = self.soft._replace(stiffness=self.soft.stiffness * stiffer, damping=self.soft.damping * damped)
        return self._replace(friction_damping=self.friction_damping * damped, soft=soft)


class Contact(NamedTuple):
    weight: Tensor  # [n]: MuJoCo's D. It is zero where the geoms are apart.
    mu: Tensor  # [n]: the factor on an elliptic cone's normal, and that cone's slope.
    aref: Tensor  # [n, dim]
    basis: Tensor  # [n, dim, 6]

    def residual(self, acceleration: Tensor) -> Tensor:
        """The second body's acceleration less the first's [n, 6] -> by how much it exceeds aref [n, dim]."""
        return times(self.basis, acceleration) - self.aref

    def wrench(self, force: Tensor) -> Tensor:
        """[n, dim] -> [n, 6] on the second body."""
        return times(self.basis.mT, force)


def contact_of(cone: Cone, point: Point, velocity: Tensor, friction_scale: Tensor, material: Material) -> Contact:
    """`velocity` [n, 6] is the second body's less the first's."""
    friction, soft, frame = material.friction * friction_scale[:, None], material.soft, frame_of(point)
    depth, sliding = material.margin - point.dist, friction[:, 0].clamp_min(1e-5)
    impedance = impedance_at(depth, soft._replace(power=cone.power))
    weight, mu = weight_of(impedance, material.invweight).where(depth > 0, 0), torch.ones_like(depth)
    if cone.is_elliptic:
        mu = sliding * cone.impratio**-0.5
        weight = weight / mu**2
    elif cone.dim > 1:
        weight = weight * (cone.impratio / (2 * sliding**2 * (1 + sliding**2))).clamp_max(_MAX_HARDENING)
    wrenches = torch.cat([wrench_at(point.pos[:, None], frame), pad(frame, (0, 3))], 1)
    basis = (wrenches * torch.cat([mu[:, None], friction], 1)[..., None])[:, : cone.dim]
    speed = times(basis, velocity)
    pressing = mu * soft.stiffness * impedance * depth - soft.damping * speed[:, 0]
    aref = torch.cat([pressing[:, None], -material.friction_damping[:, None] * speed[:, 1:]], 1)
    return Contact(weight, mu, aref, basis)


def response(cone: Cone, contact: Contact, residual: Tensor, deciding: Tensor) -> tuple[Tensor, Stiffness]:
    """Its force [n, dim], and the product with the Hessian of its cost.

    The residual `deciding` says which of a pyramid's edges push. It differs only where the solver was cut short.
    """
    if cone.is_elliptic:
        return _elliptic(contact, residual)
    slips = torch.eye(cone.dim, dtype=residual.dtype, device=residual.device)
    edges = torch.cat([slips[:1] + slips[1:], slips[:1] - slips[1:]]) if cone.dim > 1 else slips
    weights = torch.where(times(edges, deciding) < 0, contact.weight[:, None], 0)
    hessian = (edges.T * weights[:, None]) @ edges
    return -times(edges.T, weights * times(edges, residual)), lambda change: times(hessian, change)


def _elliptic(contact: Contact, residual: Tensor) -> tuple[Tensor, Stiffness]:
    """Inside the cone the bodies part, and inside its polar they stick. In between they slide, and the cost is the
    squared distance from the cone."""
    weight, mu, (normal, slip) = contact.weight[:, None], contact.mu[:, None], residual.tensor_split([1], -1)
    speed = norm(slip)[:, None]
    shortfall, sticks, per_speed = mu * speed - normal, mu * normal + speed <= 0, 1 / speed
    sticking, sliding = weight.where(sticks, 0), (weight / (1 + mu * mu)).where(~sticks & (shortfall > 0), 0)
    pressure, way = sliding * shortfall, slip * per_speed
    turning = pressure * mu * per_speed  # How hard the friction resists a change of its direction.

    def stiffness(change: Tensor) -> Tensor:
        lift, sideways = change.tensor_split([1], -1)
        faster = dot(sideways, way)[..., None]
        relief = sliding * (lift - mu * faster)
        return torch.cat(
            [sticking * lift + relief, (sticking + turning) * sideways - (mu * relief + turning * faster) * way], -1
        )

    return torch.cat([pressure - sticking * normal, -(sticking + turning) * slip], -1), stiffness


def is_sensed(site_pos: Tensor, site_mat: Tensor, zones: Tensor, start: Tensor, direction: Tensor) -> Tensor:
    """[n]: whether a ray meets a touch sensor's site, which is the union of `zones` [n, zone, 7].

    A zone is a box's half sizes, the inverse radii of an ellipsoid that cuts it, and their centre's height.
    """
    half, inverse_radii, height = zones.split([3, 3, 1], -1)
    start = times(site_mat.mT, start - site_pos)[:, None] - pad(height, (2, 0))
    way = times(site_mat.mT, direction)[:, None]
    way = way.where(way.abs() > 1e-9, 1e-9)
    middle, reach = -start / way, half / way.abs()
    start, way = start * inverse_radii, way * inverse_radii
    pace = dot(way, way) + 1e-30
    nearest, room = -dot(start, way) / pace, 1 - norm(cross(start, way)) ** 2 / pace
    chord = (room.relu() / pace).sqrt()
    enters = (middle - reach).amax(-1).maximum(nearest - chord).relu()
    return ((enters <= (middle + reach).amin(-1).minimum(nearest + chord)) & (room > 0)).any(-1)

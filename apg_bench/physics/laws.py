"""The equations of collisions and constraints as C++ functions, which are generated from their PyTorch forms.

collider.h and solver.h call these. They hold the loops, and no physics of their own.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from apg_bench.compiler.inline import inline
from apg_bench.physics import convex
from apg_bench.physics.collision import CLOSED_FORMS, Point, boxes_overlap
from apg_bench.physics.constraints import row_response
from apg_bench.physics.contacts import Cone, Contact, Material, Stiffness, contact_of, is_sensed, response
from apg_bench.physics.impedance import Softness
from apg_bench.physics.kinematics import Placement
from apg_bench.physics.solver import REST, TOLERANCES
from apg_bench.physics.spatial import dot, times

Space = tuple[int, ...]  # The parts of a spatial vector in which a model can move: three, if it is planar.
_Response = Callable[[Tensor], tuple[Tensor, Stiffness]]  # A residual -> the force and its stiffness.


def _any(*shape: int) -> Tensor:
    return torch.ones(1, *shape, device="cpu")


_PLACEMENT = Placement(_any(3), _any(3, 3))
_POINT = Point(_any(), _any(3), _any(3), _any(3))
_MATERIAL = Material(_any(5), _any(), _any(), _any(), Softness(*[_any() / 2] * 7))


@functools.cache
def shared() -> str:
    def row_probe(numbers: Tensor) -> list[Tensor]:
        residual, change, length, aref, weight, low, high = numbers.split(1, 1)

        def respond(at: Tensor) -> tuple[Tensor, Stiffness]:
            force, stiffness = row_response(at, at, weight, low, high)
            return force, stiffness.mul

        return _probe(respond, residual, change, length, aref, weight)

    def sensed(site: Placement, zones: Tensor, point: Point, outwards: Tensor) -> Tensor:
        return is_sensed(site.pos, site.mat, zones, point.pos, outwards * point.normal)

    return (
        inline("boxes_overlap", boxes_overlap, _PLACEMENT, _PLACEMENT, _any(2, 6))
        + inline("is_sensed", sensed, _PLACEMENT, _any(3, 7), _POINT, _any(1))
        + inline("row_response", lambda numbers: row_response(*numbers.unbind(1)), _any(5))
        + inline("row_slopes", lambda numbers: row_response(*numbers.unbind(1))[0], _any(5), gradients=1)
        + inline("row_probe", row_probe, _any(7))
    )


def of_forms(forms: list[tuple[int, int]]) -> str:
    """closed_form(form, ...) lists a pair's points, and point_gradient(form, point, ...) differentiates one."""
    sources, listing, gradients = "", "", ""
    for form, kinds in enumerate(forms):
        source, name, points = _of_form(kinds)
        sources += source
        if kinds in CLOSED_FORMS:
            listing += f"if (form == {form}) return {name}(first, second, sizes, points), {points};\n"
        for point in range(points):
            which = f" && point == {point}" if points > 1 else ""
            arguments = "first, second, sizes, found, d_point, out"
            gradients += f"if (form == {form}{which}) return {name}_{point}({arguments});\n"
    geoms = "Slots first, Slots second, const float* sizes"
    return (
        f"{sources}FUNCTION static int closed_form(int form, {geoms}, T* points) {{\n{listing}return 0;\n}}\n"
        f"FUNCTION static void point_gradient(int form, int point, {geoms}, Slots found, const T* d_point, T* out) {{\n"
        f"{gradients}}}\n"
    )


def points_of(kinds: tuple[int, int]) -> int:
    """How many a closed form lists."""
    with _disable_current_modes():
        return len(CLOSED_FORMS[kinds](_PLACEMENT, _PLACEMENT, _any(2, 3))) if kinds in CLOSED_FORMS else 0


def of_cones(cones: list[Cone], space: Space) -> str:
    """WITH_CONE(number, call) makes the call to that cone's function."""
    structs = "".join(f"struct Cone{number} {{\n{_of_cone(cone, space)}}};\n" for number, cone in enumerate(cones))
    cases = " ".join(f"case {number}: Cone{number}::call; break;" for number in range(len(cones)))
    switch = f"switch (cone) {{ {cases} default: __builtin_unreachable(); }}"
    return f"{structs}#undef WITH_CONE\n#define WITH_CONE(cone, call) {switch}\n"


@functools.cache
def _of_form(kinds: tuple[int, int]) -> tuple[str, str, int]:
    """The source, its functions' name, and the number of points that have a gradient function."""
    name = "form_{}_{}".format(*kinds)
    closed_form = CLOSED_FORMS.get(kinds)
    geoms = (_PLACEMENT, _PLACEMENT, _any(2, 3))

    def weighed(index: int, first: Placement, second: Placement, sizes: Tensor, found: Point, d_point: Point) -> Tensor:
        if closed_form:
            point = closed_form(first, second, sizes)[index]
        else:
            point = convex.attached(kinds, first, second, sizes, found)
        return torch.cat([(part * weight).flatten() for part, weight in zip(point, d_point, strict=True)])

    points = len(closed_form(*geoms)) if closed_form else 1
    source = inline(name, closed_form, *geoms) if closed_form else ""
    for index in range(points):
        source += inline(f"{name}_{index}", functools.partial(weighed, index), *geoms, _POINT, _POINT, gradients=2)
    return source, name, points


@functools.cache
def _of_cone(cone: Cone, space: Space) -> str:
    """A motion is that of the second body less the first's. `motions` are the acceleration and the deciding one."""
    used, (rows, columns) = list(space), torch.triu_indices(len(space), len(space), device="cpu").tolist()

    def whole(motion: Tensor) -> Tensor:
        return motion @ torch.eye(6)[used]

    def sparse(contact: Contact) -> Contact:
        """The rows of spinning and rolling have no force, which the tracer cannot know of its inputs."""
        has_force = 1 - torch.outer(*[1.0 * (torch.arange(6) >= 3)] * 2)
        return contact._replace(basis=contact.basis * has_force[: cone.dim])

    def make(point: Point, velocity: Tensor, scale: Tensor, hardening: Tensor, material: Material) -> Contact:
        return contact_of(cone, point, whole(velocity), scale, material.hardened(hardening))

    def respond(contact: Contact, motions: Tensor) -> tuple[Tensor, Stiffness]:
        return response(cone, contact, *map(contact.residual, whole(motions).unbind(1)))

    def spatial(contact: Contact, force: Tensor, stiffness: Stiffness) -> list[Tensor]:
        basis = contact.basis[..., used]
        wrench = times(basis.mT, force)
        return [wrench, (basis.mT @ stiffness(basis.permute(2, 0, 1)).permute(1, 2, 0))[:, rows, columns]]

    def linearize(contact: Contact, motion: Tensor) -> list[Tensor]:
        contact = sparse(contact)
        return [*spatial(contact, *respond(contact, torch.stack([motion, motion], 1))), contact.residual(whole(motion))]

    def project(contact: Contact, motion: Tensor) -> Tensor:
        return times(sparse(contact).basis, whole(motion))

    def probe(contact: Contact, residual: Tensor, change: Tensor, length: Tensor) -> list[Tensor]:
        weight = contact.weight[:, None]
        return _probe(lambda at: response(cone, contact, at, at), residual, change, length, contact.aref, weight)

    def result(contact: Contact, motions: Tensor) -> Tensor:
        force = respond(contact := sparse(contact), motions)[0]
        return torch.cat([contact.wrench(force), contact.mu[:, None] * force[:, :1]], 1)

    def pull_back(contact: Contact, motions: Tensor, d_result: Tensor) -> list[Tensor]:
        stiffness = respond(contact := sparse(contact), motions)[1]
        d_force = times(contact.basis, d_result[:, :6]) + pad(contact.mu[:, None] * d_result[:, 6:], (0, cone.dim - 1))
        return spatial(contact, -stiffness(d_force), stiffness)

    def power(
        point: Point,
        motions: Tensor,
        scale: Tensor,
        hardening: Tensor,
        material: Material,
        deciding: Tensor,
        d_result: Tensor,
    ) -> Tensor:
        velocity, acceleration, adjoint = motions.unbind(1)
        results = result(make(point, velocity, scale, hardening, material), torch.stack([acceleration, deciding], 1))
        return dot(results, d_result + pad(whole(adjoint), (0, 1)))

    contact = Contact(_any(), _any(), _any(cone.dim), _any(cone.dim, 6))
    one, two = _any(len(space)), _any(2, len(space))
    return (
        inline("make", make, _POINT, one, _any(), _any(2), _MATERIAL)
        + inline("linearize", linearize, contact, one)
        + inline("project", project, contact, one)
        + inline("probe", probe, contact, _any(cone.dim), _any(cone.dim), _any(1))
        + inline("result", result, contact, two)
        + inline("pull_back", pull_back, contact, two, _any(7))
        + inline("power", power, _POINT, _any(3, len(space)), _any(), _any(2), _MATERIAL, one, _any(7), gradients=4)
    )


def contact_size(dim: int) -> int:
    return sum(leaf.numel() for leaf in tree_leaves(Contact(_any(), _any(), _any(dim), _any(dim, 6))))


def _probe(
    respond: _Response, residual: Tensor, change: Tensor, length: Tensor, aref: Tensor, weight: Tensor
) -> list[Tensor]:
    """For a line search: the cost's slope and curvature at `length`, and the excess error of the linearised force."""
    (before, stiffness), (after, hessian) = respond(residual), respond(residual + length * change)
    error = after - before + stiffness(change)
    excess = error**2 - TOLERANCES[torch.float32] * (after**2 + REST * (weight * aref) ** 2)
    return [-dot(change, after), dot(change, hessian(change)), excess.sum(1) / weight[:, 0].clamp_min(1e-20)]

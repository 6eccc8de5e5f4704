"""The stages that release ad002e7 exposed, in its records, served by `physics`. `names.py` lists their modules."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from apg_bench.physics import collision, constraints, passive, smooth, solver
from apg_bench.physics.actuation import actuation_of, transmission_of
from apg_bench.physics.collider import Collider
from apg_bench.physics.contacts import Cone, Material, contact_of
from apg_bench.physics.impedance import Softness, impedance_at, softness_of, weight_of
from apg_bench.physics.kinematics import Placement, Pose, jacobian_rows, link_motions, of_links, pose_of
from apg_bench.physics.model import BALL, Array, Model
from apg_bench.physics.pairs import CAPSULE, PLANE, ROUND, SPHERE, Pair, all_pairs
from apg_bench.physics.spatial import dot, times, velocity_at, wrench_at
from apg_bench.physics.tendons import Tendons, tendons_of
from apg_bench.physics.variation import Variation, scaled

MAX_PLANE_PAIRS = 64
MAX_ROUND_PAIRS = 1000


def contact_pairs(model: Model) -> tuple[list[Pair], list[Pair], list[str]]:
    kinds = [(pair, *model.mj.geom_type[[pair.first, pair.second]].tolist()) for pair in all_pairs(model)]
    closed = [(pair, first) for pair, first, second in kinds if (first, second) in collision.CLOSED_FORMS]
    return [pair for pair, first in closed if first == PLANE], [pair for pair, first in closed if first in ROUND], []


class Touch(NamedTuple):
    distance: Tensor
    position: Tensor
    frame: Tensor


class Geom:
    def __init__(self, model: Model, number: int) -> None:
        mj, geoms = model.mj, model.geoms
        self.kind, self.size, self.body = mj.geom_type[number], mj.geom_size[number], mj.geom_bodyid[number]
        self.link, self.centre, self.axes = geoms.links[number], geoms.pos[number], geoms.mat[number].T
        self.half_axis = self.axes[2] * (0 if self.kind == SPHERE else self.size[1])


def _points(model: Model, pose: Pose, pair: Pair) -> list[collision.Point]:
    geoms = [pair.first, pair.second]
    first, second = map(Placement, *(part.unbind(1) for part in pose.place(model.geoms.take(geoms))))
    sizes = pose.origin.new_tensor(model.mj.geom_size[geoms]).expand(len(pose.origin), 2, 3)
    return collision.CLOSED_FORMS[tuple(model.mj.geom_type[geoms].tolist())](first, second, sizes)


def on_plane(model: Model, pose: Pose, pair: Pair) -> Touch:
    points = [(point.dist, point.pos, collision.frame_of(point)) for point in _points(model, pose, pair)]
    return Touch(*(torch.stack(parts, 1) for parts in zip(*points, strict=True)))


def segments(pose: Pose, geoms: list[Geom]) -> Tensor:
    links, is_long = [geom.link for geom in geoms], np.array([[geom.kind == CAPSULE] for geom in geoms])
    centres = pose.points(links, np.array([geom.centre for geom in geoms]))
    axes = pose.directions(links, np.array([geom.axes[2] for geom in geoms]) * is_long)
    sizes = centres.new_tensor([[geom.size[1] * (geom.kind == CAPSULE), geom.size[0]] for geom in geoms])
    return torch.cat([centres, axes, sizes.expand(len(centres), -1, -1)], -1)


def between_segments(first: Tensor, second: Tensor) -> Touch:
    both = torch.stack(torch.broadcast_tensors(first, second), -2)
    flat = both.reshape(-1, 2, 8)
    ends = [Placement(end[:, :3], end[:, 3:6, None].expand(-1, 3, 3)) for end in flat.unbind(1)]
    point = collision.capsule_capsule(ends[0], ends[1], flat[..., [7, 6, 6]])[0]
    return Touch(*(part.unflatten(0, both.shape[:-2]) for part in (point.dist, point.pos, collision.frame_of(point))))


class Rows(NamedTuple):
    direction: Tensor
    reference: Tensor
    weight: Tensor


class PlaneContact(NamedTuple):
    geom: Geom
    position: Tensor
    rows: Rows


def softness(mj: Any, solref: Array, solimp: Array, inverse_mass: Any) -> Array:
    return np.stack(np.broadcast_arrays(*softness_of(mj, solref, solimp), 1 / np.maximum(inverse_mass, 1e-15)), -1)


def soft_rows(direction: Tensor, depth: Tensor, speed: Tensor, softness: Tensor) -> Rows:
    impedance = impedance_at(depth, soft := Softness(*softness.unbind(-1)[:7]))
    weight = weight_of(impedance, 1 / softness[..., 7]).where(depth > 0, 0)
    return Rows(direction, soft.stiffness * impedance * depth - soft.damping * speed, weight.expand_as(speed))


def _tendons(model: Model, qpos: Tensor, qvel: Tensor) -> Tendons:
    return tendons_of(model, pose_of(model, qpos), qpos, qvel)


def _on_dofs(rows: constraints.Rows, direction: Tensor, like: Tensor) -> Rows:
    spread = like.new_tensor(np.eye(like.shape[1])[rows.dofs[:, 0]])
    return Rows(direction @ spread, rows.aref @ spread, rows.weight @ spread)


def limit_rows(model: Model, qpos: Tensor, qvel: Tensor) -> Rows:
    rows = constraints.limit_rows(model, _tendons(model, qpos, qvel), qpos, qvel)
    if not rows or not (model.mj.jnt_limited & (model.mj.jnt_type > BALL)).any():
        return Rows(*[torch.zeros_like(qvel)] * 3)
    return _on_dofs(rows[0], rows[0].jacobian[..., 0], qvel)


def friction_rows(model: Model, qvel: Tensor) -> Rows:
    qpos = qvel.new_tensor(model.mj.qpos0).expand(len(qvel), -1)
    rows = constraints.friction_rows(model, _tendons(model, qpos, qvel), qpos, qvel, None)
    if not rows or not model.mj.dof_frictionloss.any():
        return Rows(qvel.new_zeros(model.mj.nv), torch.zeros_like(qvel), qvel.new_zeros(model.mj.nv))
    most, reference, weight = _on_dofs(rows[0], rows[0].high, qvel)
    return Rows(most[0], reference, weight[0])


def ball_limit_rows(model: Model, qpos: Tensor, qvel: Tensor) -> list[Rows]:
    found = constraints.limit_rows(model, _tendons(model, qpos, qvel), qpos, qvel)
    balls = [rows for rows in found if model.mj.jnt_type[model.mj.dof_jntid[rows.dofs[0, 0]]] == BALL]
    identity = qvel.new_tensor(np.eye(model.mj.nv))
    return [Rows(rows.jacobian @ identity[rows.dofs[0].tolist()], rows.aref, rows.weight) for rows in balls]


def at_points(motion: Tensor, points: Tensor) -> Tensor:
    return torch.cat([motion[:, None, :3].expand_as(points), velocity_at(motion[:, None], points)], -1)


def _edges(model: Model, pair: Pair, point: collision.Point, velocity: Tensor, scale: Tensor | None) -> Rows:
    """A pyramid's, [n, edge]. A direction is a wrench."""
    mj, ones = model.mj, torch.ones_like(point.dist)
    soft = Softness(*(ones * float(part) for part in softness_of(mj, pair.solref, pair.solimp)))
    invweight = ones * mj.body_invweight0[mj.geom_bodyid[[pair.first, pair.second]], 0].sum()
    friction = ones[:, None] * ones.new_tensor(pair.friction)
    material = Material(friction, ones * pair.margin, invweight, soft.damping, soft)
    cone = Cone(pair.dimension, False, mj.opt.impratio, max(1, pair.solimp[4]))
    slips = ones.new_tensor(np.eye(pair.dimension))
    contact = contact_of(cone, point, velocity, scaled(ones, scale), material)
    edges = torch.cat([slips[:1] + slips[1:], slips[:1] - slips[1:]]) if pair.dimension > 1 else slips
    return Rows(edges @ contact.basis, times(edges, contact.aref), contact.weight[:, None].expand(-1, len(edges)))


def _stacked(rows: list[Rows]) -> Rows:
    return Rows(*(torch.stack(parts, 1) for parts in zip(*rows, strict=True)))


def plane_contact(
    model: Model, pose: Pose, velocities: dict[int, Tensor], pair: Pair, friction_scale: Tensor | None
) -> PlaneContact:
    geom, points = Geom(model, pair.second), _points(model, pose, pair)
    position = torch.stack([point.pos for point in points], 1)
    motions = zip(points, at_points(velocities[geom.link], position).unbind(1), strict=True)
    rows = [_edges(model, pair, point._replace(pos=0 * point.pos), motion, friction_scale) for point, motion in motions]
    return PlaneContact(geom, position, _stacked(rows))


def round_contact_rows(model: Model, pose: Pose, qvel: Tensor, pairs: list[Pair], most: int) -> Rows:
    velocities, depths, found = link_motions(model, pose, qvel), [], []
    edges = max(1, 2 * max(pair.dimension for pair in pairs) - 2)
    for pair in pairs:
        point, (first, second) = _points(model, pose, pair)[0], model.geoms.links[[pair.first, pair.second]]
        wrenches, aref, weight = _edges(model, pair, point, velocities[second] - velocities[first], None)
        jacobian = jacobian_rows(pose, wrenches, model.moves[second] - model.moves[first])
        spare = (0, edges - aref.shape[1])
        found.append(Rows(pad(jacobian, (0, 0, *spare)), pad(aref, spare), pad(weight, spare)))
        depths.append(pair.margin - point.dist)
    deepest = torch.stack(depths, 1).topk(min(most, len(pairs))).indices
    envs = torch.arange(len(qvel), device=qvel.device)[:, None]
    return Rows(*(part[envs, deepest].flatten(1, 2) for part in _stacked(found)))


@dataclass
class System:
    inertias: list[Tensor]
    diagonal: Tensor
    wrenches: list[Tensor]
    forces: Tensor


def link_terms(
    model: Model, pose: Pose, qvel: Tensor, mass_scales: Tensor | None
) -> tuple[list[Tensor], list[Tensor], dict[int, Tensor]]:
    variation = Variation(mass=None if mass_scales is None else mass_scales[:, model.link_of_body])
    own, motions = smooth.link_inertias(model, variation, qvel), smooth.link_velocities(model, pose, qvel)
    inertias = smooth.spatial_inertias(pose, own)
    lifted = pose.points(own.links.tolist(), np.array([link.lifted_centre for link in model.links]))
    weights = qvel.new_tensor(-np.outer([link.lifted_mass for link in model.links], smooth.gravity(model)))
    lift = wrench_at(lifted, weights)
    wrenches = lift - smooth.inertial_wrenches(inertias, *(of_links(part, own.links) for part in motions))
    return list(inertias.unbind(1)), list(wrenches.unbind(1)), motions.velocities


def passive_forces(model: Model, qpos: Tensor, qvel: Tensor) -> Tensor:
    return passive.joint_springs(model, qpos, qvel)


def actuator_forces(model: Model, qpos: Tensor, qvel: Tensor, ctrl: Tensor) -> tuple[Tensor, Tensor]:
    transmission = transmission_of(model, pose_of(model, qpos), _tendons(model, qpos, qvel), qpos, qvel)
    found = actuation_of(model, transmission, qvel[:, :0], ctrl, torch.zeros_like(qvel), Variation())
    return found.joint_force, times(found.free_moment.square().mT, found.damping)


class Solution(NamedTuple):
    qacc: Tensor
    friction: Tensor


class Factors:
    def __init__(self, model: Model, pose: Pose, inertias: list[Tensor], diagonal: Tensor) -> None:
        self.model, self.axes, self._pose, self._links = model, pose.axes, pose, np.arange(len(model.links))
        mass = smooth.mass_matrix(model, pose, torch.stack(inertias, 1), self._links)
        self._mass = mass + smooth.diagonal_entries(model, diagonal)

    def solve(self, forces: Tensor, wrenches: list[Tensor] | None = None) -> Tensor:
        return solver.solve_inertia(smooth.dense(self.model, self._mass), self._with(forces, wrenches))

    def _with(self, forces: Tensor, wrenches: list[Tensor] | None) -> Tensor:
        if not wrenches:
            return forces
        return forces + smooth.joint_forces(self.model, self._pose, torch.stack(wrenches, 1), self._links)


@dataclass
class Problem:
    model: Model
    pose: Pose
    system: System
    limits: Rows
    friction: Rows
    contacts: list[PlaneContact]
    couplings: Rows | None

    def solve(self, guess: Solution, passes: int) -> Solution:
        model, system, like = self.model, self.system, guess.qacc
        each = like.new_tensor(np.eye(model.mj.nv)).expand(len(like), -1, -1)
        limits = self.limits._replace(direction=self.limits.direction[..., None] * each)
        one_sided = [limits, *filter(None, [self.couplings])]
        for geom, position, (direction, *rest) in self.contacts:
            wrenches = wrench_at(position[:, :, None], direction[..., 3:], direction[..., :3]).flatten(1, 2)
            jacobian = jacobian_rows(self.pose, wrenches, model.moves[geom.link])
            one_sided.append(Rows(jacobian, *(part.flatten(1) for part in rest)))
        most, reference, weight = self.friction
        bounded: list[Any] = [(each, reference, weight, -most, most)]
        bounded += [(*rows, 0, constraints.UNBOUNDED) for rows in one_sided]
        rows = []
        for jacobian, aref, *rest in bounded:
            weights, low, high = (torch.zeros_like(aref) + part for part in rest)
            rows.append(constraints.Rows(np.indices(jacobian.shape[1:])[1], jacobian, aref, weights, low, high))
        factors, nothing = Factors(model, self.pose, system.inertias, system.diagonal), Placement(like, like)
        force = factors._with(system.forces, system.wrenches)
        problem = solver.Problem(factors._mass, force, like, like, nothing, nothing, like, rows, like)
        (collider := Collider(model, 0)).pairs = []
        options = solver.SolverOptions(passes, bool(model.mj.dof_frictionloss.any()))
        found = solver.solve(collider, options, problem, like.detach())
        return Solution(found.qacc, found.row_forces[:, : model.mj.nv])

    def contact_wrenches(self, qacc: Tensor, about: Tensor) -> Tensor:
        motions = link_motions(self.model, self.pose, qacc)
        totals = [qacc.new_zeros(len(qacc), 6)] * self.model.mj.nbody
        for geom, position, (direction, reference, weight) in self.contacts:
            push = weight * (reference - dot(direction, at_points(motions[geom.link], position)[:, :, None])).relu()
            torque, force = times(direction.mT, push).split(3, -1)
            totals[geom.body] = totals[geom.body] + wrench_at(position - about[:, None], force, torque).sum(1)
        return torch.stack(totals, 1)


def problem_of(
    model: Model,
    qpos: Tensor,
    qvel: Tensor,
    forces: Tensor,
    mass_scales: Tensor | None,
    friction_scale: Tensor | None,
    most_round: int | None,
) -> Problem:
    pose, (on_planes, of_round, _) = pose_of(model, qpos), contact_pairs(model)
    inertias, wrenches, velocities = link_terms(model, pose, qvel, mass_scales)
    armature = smooth.armature(model, Variation(), qvel)
    system = System(inertias, armature, wrenches, forces + passive_forces(model, qpos, qvel))
    joined = ball_limit_rows(model, qpos, qvel)
    if of_round and most_round != 0:
        joined.append(round_contact_rows(model, pose, qvel, of_round, most_round or len(of_round)))
    couplings = Rows(*(torch.cat(parts, 1) for parts in zip(*joined, strict=True))) if joined else None
    contacts = [plane_contact(model, pose, velocities, pair, friction_scale) for pair in on_planes]
    return Problem(model, pose, system, limit_rows(model, qpos, qvel), friction_rows(model, qvel), contacts, couplings)

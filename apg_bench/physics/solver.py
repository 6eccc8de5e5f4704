"""The accelerations under soft constraints, in PyTorch. solver.h is the same for compiled code.

They minimise a convex cost, by Newton's method with a line search. The iterations are not differentiated: one more
Newton step from the solution gives the exact gradient. Source: #primal-problem and #algorithms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from apg_bench.physics.collider import Collider, Found
from apg_bench.physics.constraints import Rows, row_response
from apg_bench.physics.contacts import Contact, Stiffness, contact_of, is_sensed, response
from apg_bench.physics.kinematics import Placement
from apg_bench.physics.smooth import dense
from apg_bench.physics.spatial import dot, times

MAX_ITERATIONS = 50
MAX_PROBES = 20  # Evaluations in one line search.
# The solver has converged when the forces' squared linearisation error is this share of the squared forces.
TOLERANCES = {torch.float32: 1e-7, torch.float64: 1e-16}
REST = 1e-3  # The weight in that sum of the forces that would hold everything still. It keeps the tolerance above zero.
SLOPE_LEFT = 0.01  # A line search ends at this share of its first slope.


class Problem(NamedTuple):
    mass: Tensor  # [n, entry]
    force: Tensor  # [n, dof]: all but the constraints'.
    qvel: Tensor
    axes: Tensor  # [n, dof, 6]
    geoms: Placement  # [n, geom, ...], of `Collider.geoms`.
    sites: Placement  # Of `Collider.touch_sites`.
    friction_scales: Tensor  # [n, 2]: of the other contacts, and of those with a floor.
    rows: list[Rows]
    hardening: Tensor  # [n, 2]: factors on the contacts' stiffness and damping.


class Solution(NamedTuple):
    qacc: Tensor  # [n, dof]
    wrenches: Tensor  # [n, body, 6]: of the contacts, about the pose's origin.
    touch: Tensor  # [n, touch sensor]
    row_forces: Tensor  # [n, row]


class SolverOptions(NamedTuple):
    iterations: int
    has_line_search: bool


@dataclass
class _Block:
    """Constraints of one kind. Its first dimension counts envs for the rows, and contacts for a cone."""

    envs: Tensor  # [count]
    jacobian: Tensor  # [count, dim, dof]
    aref: Tensor  # [count, dim]
    weight: Tensor  # [count, dim or 1]
    response: Callable[[Tensor, Tensor], tuple[Tensor, Stiffness]]

    def measure(self, qacc: Tensor) -> Tensor:
        return times(self.jacobian, qacc[self.envs])

    def respond(self, qacc: Tensor, deciding: Tensor) -> tuple[Tensor, Stiffness]:
        return self.response(self.measure(qacc) - self.aref, self.measure(deciding) - self.aref)

    def add_to(self, totals: Tensor, values: Tensor) -> Tensor:
        return totals.index_add(0, self.envs, values)


def solve(collider: Collider, options: SolverOptions, problem: Problem, guess: Tensor) -> Solution:
    found = collider.contacts(problem.geoms) if collider.pairs else None
    touching = _contact_blocks(collider, problem, found) if found else []
    rows = [_row_block(problem)] if problem.rows else []
    newton = _Newton(dense(collider.model, problem.mass), problem.force, [*rows, *(block for block, *_ in touching)])
    with torch.no_grad():
        qacc, deciding = newton.search(guess, options)
    if torch.is_grad_enabled():
        change = newton.step(qacc, deciding)[0]
        qacc = qacc + (change - change.detach())

    wrenches = qacc.new_zeros(len(qacc), collider.model.mj.nbody, 6)
    touch = qacc.new_zeros(len(qacc), len(collider.touch_sites))
    for block, contact, its in touching:
        force = block.respond(qacc, deciding)[0]
        bodies = torch.as_tensor(collider.bodies, device=qacc.device)[its.pairs]
        for body, sign in zip(bodies.T, (-1, 1), strict=True):
            wrenches = wrenches.index_put((its.envs, body), sign * contact.wrench(force), accumulate=True)
        touch = block.add_to(touch, (contact.mu * force[:, 0])[:, None] * _sensed(collider, problem.sites, its, bodies))
    if found:
        qacc = qacc.where(torch.bincount(found.envs, minlength=len(qacc))[:, None] <= collider.capacity, torch.nan)
    return Solution(qacc, wrenches, touch, rows[0].respond(qacc, deciding)[0] if rows else qacc[:, :0])


def solve_inertia(matrix: Tensor, force: Tensor) -> Tensor:
    """[n, dof, dof], [n, dof] -> [n, dof]. An env that has blown up raises no error."""
    return torch.cholesky_solve(force[..., None], torch.linalg.cholesky_ex(matrix).L)[..., 0]


@dataclass
class _Newton:
    mass: Tensor  # [n, dof, dof]
    force: Tensor
    blocks: list[_Block]

    def search(self, qacc: Tensor, options: SolverOptions) -> tuple[Tensor, Tensor]:
        """The solution, and the start of its last step."""
        running, deciding = torch.ones_like(qacc[:, 0], dtype=torch.bool), qacc
        for iterations_left in reversed(range(options.iterations)):
            step, imbalance = self.step(qacc, qacc)
            goes_on = running & self._misjudged(qacc, step) & (iterations_left > 0)
            length = self._line_search(qacc, step, dot(step, imbalance), goes_on & options.has_line_search)
            deciding = qacc.where(running[:, None], deciding)
            qacc, running = (qacc + length[:, None] * step).where(running[:, None], qacc), goes_on
            if not running.any():
                break
        return qacc, deciding

    def step(self, qacc: Tensor, deciding: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step, and the imbalance of forces that it corrects."""
        hessian, imbalance = self.mass.detach(), self.force - times(self.mass, qacc)
        for block in self.blocks:
            force, stiffness = block.respond(qacc, deciding)
            imbalance = block.add_to(imbalance, times(block.jacobian.mT, force))
            with torch.no_grad():
                weighted = stiffness(block.jacobian.permute(2, 0, 1)).transpose(0, 1)
                hessian = block.add_to(hessian, weighted @ block.jacobian)
        return solve_inertia(hessian, imbalance), imbalance

    def _misjudged(self, qacc: Tensor, step: Tensor) -> Tensor:
        """[n]: whether the forces after a full step differ from their linear prediction."""
        excess = torch.zeros_like(qacc[:, 0])
        for block in self.blocks:
            (before, stiffness), after = block.respond(qacc, qacc), block.respond(qacc + step, qacc + step)[0]
            error = after - before + stiffness(block.measure(step))
            allowed = TOLERANCES[qacc.dtype] * (after**2 + REST * (block.weight * block.aref) ** 2)
            excess = block.add_to(excess, ((error**2 - allowed) / block.weight.clamp_min(1e-20)).sum(1))
        return excess > 0

    def _line_search(self, qacc: Tensor, step: Tensor, descent: Tensor, searching: Tensor) -> Tensor:
        """[n]: the step length, by Newton's method on the cost's slope within a bracket that shrinks."""
        length, short, long = torch.ones_like(descent), torch.zeros_like(descent), torch.full_like(descent, torch.inf)
        for _ in range(MAX_PROBES):
            if not searching.any():
                break
            there = qacc + length[:, None] * step
            slope, curvature = dot(step, times(self.mass, there) - self.force), dot(step, times(self.mass, step))
            for block in self.blocks:
                (force, stiffness), change = block.respond(there, there), block.measure(step)
                slope = block.add_to(slope, -dot(change, force))
                curvature = block.add_to(curvature, dot(change, stiffness(change)))
            searching = searching & (slope.abs() > SLOPE_LEFT * descent)
            short, long = length.where(slope < 0, short), long.where(slope < 0, length)
            root = length - slope / curvature
            length = root.where((root >= short) & (root < long), (short + long) / 2).where(searching, length)
        return length


def _row_block(problem: Problem) -> _Block:
    like, identity = problem.force, np.eye(problem.force.shape[1])
    dense_rows = [(rows.jacobian[..., None] * like.new_tensor(identity[rows.dofs])).sum(2) for rows in problem.rows]
    jacobian = torch.cat(dense_rows, 1)
    aref, weight, low, high = (torch.cat(parts, 1) for parts in list(zip(*problem.rows, strict=True))[2:6])

    def respond(residual: Tensor, deciding: Tensor) -> tuple[Tensor, Stiffness]:
        force, stiffness = row_response(residual, deciding, weight, low, high)
        return force, stiffness.mul

    return _Block(torch.arange(len(like), device=like.device), jacobian, aref, weight, respond)


def _contact_blocks(collider: Collider, problem: Problem, found: Found) -> list[tuple[_Block, Contact, Found]]:
    like, links, blocks = problem.force, collider.model.bodies.links[collider.bodies], []
    for number, cone in enumerate(collider.cones):
        chosen = like.new_tensor(collider.cone_numbers)[found.pairs] == number
        if not chosen.any():
            continue
        its = tree_map(lambda part, chosen=chosen: part[chosen], found)
        pairs = its.pairs.cpu().numpy()
        signs = like.new_tensor(collider.model.moves[links[pairs, 1]] - collider.model.moves[links[pairs, 0]])
        motions = problem.axes[its.envs].mT * signs[:, None]
        scale = dot(problem.friction_scales[its.envs], like.new_tensor(np.eye(2)[collider.is_floor[pairs].astype(int)]))
        material = tree_map(lambda part, pairs=pairs: like.new_tensor(part[pairs]), collider.materials)
        material = material.hardened(problem.hardening[its.envs])
        contact = contact_of(cone, its.points, times(motions, problem.qvel[its.envs]), scale, material)
        respond = partial(response, cone, contact)
        block = _Block(its.envs, contact.basis @ motions, contact.aref, contact.weight[:, None], respond)
        blocks.append((block, contact, its))
    return blocks


def _sensed(collider: Collider, sites: Placement, found: Found, bodies: Tensor) -> Tensor:
    """[contact, touch sensor]. The ray leaves the sensor's body."""
    like, sensed = found.points.pos, [found.points.pos[:, :0]]
    for number, body in enumerate(collider.model.mj.site_bodyid[collider.touch_sites]):
        outwards = (bodies[:, :1] == body).to(like.dtype) - (bodies[:, 1:] == body).to(like.dtype)
        zones = like.new_tensor(collider.zones[number]).expand(len(like), -1, -1)
        site = sites.pos[found.envs, number], sites.mat[found.envs, number]
        sensed.append(outwards.abs() * is_sensed(*site, zones, like, outwards * found.points.normal)[:, None])
    return torch.cat(sensed, 1)

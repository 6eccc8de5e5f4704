"""The accelerations under soft constraints.

Once it is known which rows push, the step is linear: a contact with a plane adds to its link's inertia, and a limit to
its joint's. The articulated-body algorithm solves that in time linear in the links. Rows that join two links are added
afterwards, one rank at a time. Which rows push is found by guessing, solving and guessing again.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from apg_bench.compiler.loops import repeat
from apg_bench.robots.constraints import PlaneContact, Rows, at_points
from apg_bench.robots.kinematics import Pose, link_motions
from apg_bench.robots.model import WORLD, Model
from apg_bench.robots.smooth import System
from apg_bench.robots.spatial import blocks, cross, dot, outer, skew, symmetric, times


class Solution(NamedTuple):
    qacc: Tensor  # [n, dof]
    friction: Tensor  # [n, dof]: the joints' dry friction.


class Factors:
    """The articulated-body algorithm's inward pass, after which any force is quick to solve for."""

    def __init__(self, model: Model, pose: Pose, inertias: list[Tensor], diagonal: Tensor) -> None:
        self.model, self.axes, inertias = model, pose.axes, list(inertias)
        self.pivots: dict[int, tuple[Tensor, Tensor]] = {}
        for number, link in reversed(list(enumerate(model.links))):
            inertia = inertias[number]
            for dof in reversed(link.dofs):
                response = times(inertia, pose.axes[dof])
                inverse = 1 / (dot(response, pose.axes[dof]) + diagonal[..., dof])
                self.pivots[dof] = response * inverse[:, None], inverse
                inertia = inertia - symmetric(outer(self.pivots[dof][0], response))
            if link.parent != WORLD:
                inertias[link.parent] = inertias[link.parent] + inertia

    def solve(self, forces: Tensor, wrenches: list[Tensor] | None = None) -> Tensor:
        """Forces [..., n, dof], and wrenches [n, 6] on the links -> accelerations [..., n, dof]."""
        links, zero = self.model.links, forces.new_zeros(6)
        passed = dict(enumerate(wrenches or [zero] * len(links))) | {WORLD: zero}
        own = {}
        for number, link in reversed(list(enumerate(links))):
            wrench = passed[number]
            for dof in reversed(link.dofs):
                own[dof] = forces[..., dof] + dot(self.axes[dof], wrench)
                wrench = wrench - self.pivots[dof][0] * own[dof][..., None]
            passed[link.parent] = passed[link.parent] + wrench
        motions, accelerations = {WORLD: zero}, []
        for number, link in enumerate(links):
            motion = motions[link.parent]
            for dof in link.dofs:
                accelerations.append(own[dof] * self.pivots[dof][1] - dot(self.pivots[dof][0], motion))
                motion = motion + self.axes[dof] * accelerations[-1][..., None]
            motions[number] = motion
        return torch.stack(accelerations, -1)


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
        """Which rows push has no gradient, so only the last pass is differentiated."""
        with torch.no_grad():
            guess = Solution(*repeat(lambda *parts: self._improved(Solution(*parts)), passes - 1, *guess))
        return self._improved(Solution(*(part.detach() for part in guess)))

    def contact_wrenches(self, qacc: Tensor, about: Tensor) -> Tensor:
        """[n, body, 6]: what the planes put on each of MuJoCo's bodies, about a point [n, 3]."""
        motions = link_motions(self.model, self.pose, qacc)
        totals = [qacc.new_zeros(len(qacc), 6)] * self.model.mj.nbody
        for geom, position, rows in self.contacts:
            push = (
                rows.weight * (rows.reference - times(rows.direction, at_points(motions[geom.link], position))).relu()
            )
            totals[geom.body] = totals[geom.body] + _summed_wrench(rows.direction, push, position - about[:, None])
        return torch.stack(totals, 1)

    def _improved(self, guess: Solution) -> Solution:
        system, limits, friction = self._with_contacts(guess.qacc), self.limits, self.friction
        held = _pushing(limits, limits.direction * guess.qacc)
        sticks, sliding = self._dry_friction(guess)
        diagonal = system.diagonal + held + sticks
        forces = system.forces + held * limits.direction * limits.reference + sticks * friction.reference + sliding
        factors = Factors(self.model, self.pose, system.inertias, diagonal)
        qacc = factors.solve(forces, system.wrenches)
        if self.couplings:
            qacc = _coupled(factors, self.couplings, guess.qacc, qacc)
        return Solution(qacc, sticks * (friction.reference - qacc) + sliding)

    def _with_contacts(self, qacc: Tensor) -> System:
        inertias, wrenches = list(self.system.inertias), list(self.system.wrenches)
        with torch.no_grad():
            motions = link_motions(self.model, self.pose, qacc)
        for geom, position, rows in self.contacts:
            weight = _pushing(rows, times(rows.direction, at_points(motions[geom.link], position)))
            local = symmetric(outer(rows.direction * weight[..., None], rows.direction).sum(2))
            arm, twist, mixed, straight = skew(position), local[..., :3, :3], local[..., :3, 3:], local[..., 3:, 3:]
            moved = mixed + arm @ straight
            inertias[geom.link] = inertias[geom.link] + blocks(
                twist + arm @ mixed.mT + moved @ arm.mT, moved, straight
            ).sum(1)
            wrenches[geom.link] = wrenches[geom.link] + _summed_wrench(
                rows.direction, weight * rows.reference, position
            )
        return replace(self.system, inertias=inertias, wrenches=wrenches)

    def _dry_friction(self, guess: Solution) -> tuple[Tensor, Tensor]:
        """The weights of the joints that stick, and the forces of those that slide.

        A joint sticks if the force that would stop it is within its friction. Its own inertia predicts that force.
        """
        most, reference, weight = self.friction
        inverse_mass = most.new_tensor(self.model.mj.dof_invweight0)
        needed = (reference.detach() - guess.qacc + inverse_mass * guess.friction) * (
            weight / (1 + weight * inverse_mass)
        )
        sticks = needed.abs() < most
        return weight * sticks, most * needed.sign() * ~sticks


def _pushing(rows: Rows, acceleration: Tensor) -> Tensor:
    return torch.where(acceleration < rows.reference, rows.weight, 0)


def _summed_wrench(directions: Tensor, amounts: Tensor, positions: Tensor) -> Tensor:
    """Rows [n, point, row] at positions [n, point, 3] -> [n, 6] about the origin."""
    torque, force = (directions * amounts[..., None]).sum(2).split(3, -1)
    return torch.cat([torque + cross(positions, force), force], -1).sum(1)


def _coupled(factors: Factors, rows: Rows, guess: Tensor, qacc: Tensor) -> Tensor:
    """Add the rows by the Sherman-Morrison formula."""
    weights = _pushing(rows, times(rows.direction, guess))
    responses = factors.solve(rows.direction.transpose(0, 1))
    for direction, reference, weight in zip(
        *(part.unbind(1) for part in (rows.direction, rows.reference, weights)), strict=True
    ):
        response, responses = responses[0], responses[1:]
        gain = weight / (1 + weight * dot(direction, response))
        qacc = qacc + response * (gain * (reference - dot(direction, qacc)))[:, None]
        responses = responses - response * (gain * dot(direction, responses))[..., None]
    return qacc

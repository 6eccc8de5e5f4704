"""From a state and a control to the accelerations, stage by stage. Source: #forward-dynamics."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.compiler.native import traced_call
from apg_bench.errors import UserError
from apg_bench.physics import passive, smooth, solver
from apg_bench.physics.actuation import Actuation, actuation_of, along_tendons, transmission_of
from apg_bench.physics.collider import Collider
from apg_bench.physics.constraints import Rows, friction_rows, limit_rows, on_dofs, on_tendons
from apg_bench.physics.equalities import equality_rows, equality_wrenches
from apg_bench.physics.fluid import fluid_forces, has_fluid
from apg_bench.physics.kinematics import Pose, pose_of
from apg_bench.physics.model import Model
from apg_bench.physics.solver import MAX_ITERATIONS, Problem, Solution, SolverOptions
from apg_bench.physics.spatial import times
from apg_bench.physics.tendons import Tendons, tendon_wrenches, tendons_of
from apg_bench.physics.variation import Variation, scaled

if TYPE_CHECKING:
    from apg_bench.physics.native import NativeSolver


class State(NamedTuple):
    """In MuJoCo's coordinates."""

    qpos: Tensor  # [n, nq]
    qvel: Tensor  # [n, nv]
    act: Tensor  # [n, na]: the activations of actuators with filters or integrators.


class Forces(NamedTuple):
    """The forces that act in one state, and the accelerations that they give."""

    state: State
    qacc: Tensor  # [n, dof]
    wrenches: Tensor  # [n, body, 6]: of contacts, connects, welds and tendons, about its pose's origin.
    touch: Tensor  # [n, touch sensor]
    actuator_force: Tensor  # [n, actuator]
    joint_force: Tensor  # [n, dof]: the actuators'.
    constraint_force: Tensor  # [n, dof]


class Dynamics(NamedTuple):
    """The forces, and what an integrator needs beside them."""

    forces: Forces
    pose: Pose
    velocities: dict[int, Tensor]  # Each link's, about its tree's origin.
    inertias: Tensor  # [n, link, 6, 6], about the same origins.
    mass: Tensor  # [n, entry]
    tendons: Tendons
    actuation: Actuation


class Twin:
    """A model, and how its constraints are solved. Without `iterations`, the solver runs until it converges."""

    def __init__(self, model: Model, iterations: int | None = None, round_contacts: int | None = None) -> None:
        self.model, self.collider, mj = model, Collider(model, round_contacts), model.mj
        is_smooth = any(cone.is_elliptic for cone in self.collider.cones) or mj.dof_frictionloss.any()
        # With few iterations, full Newton steps get further than a line search. But under dry friction they can cycle.
        has_line_search = bool(iterations is None or is_smooth or mj.tendon_frictionloss.any())
        self.options = SolverOptions(iterations or MAX_ITERATIONS, has_line_search)

    def forward(self, state: State, ctrl: Tensor, variation: Variation, guess: Tensor) -> Dynamics:
        """`guess` [n, dof] is the solver's warm start for the accelerations."""
        model, (qpos, qvel, act) = self.model, state
        pose = pose_of(model, qpos)
        tendons, motions = tendons_of(model, pose, qpos, qvel), smooth.link_velocities(model, pose.in_trees, qvel)
        inertias = smooth.spatial_inertias(pose.in_trees, smooth.link_inertias(model, variation, qpos))
        mass = self._mass(pose, inertias, tendons, variation)

        lift = passive.gravity_compensation(model, pose.in_trees, variation)
        is_actuated = qpos.new_tensor(model.mj.jnt_actgravcomp[model.mj.dof_jntid])
        transmission = transmission_of(model, pose, tendons, qpos, qvel)
        actuation = actuation_of(model, transmission, act, ctrl, is_actuated * lift, variation)
        springs = passive.tendon_springs(model, tendons)
        force = actuation.joint_force + (1 - is_actuated) * lift + times(tendons.jacobian.mT, springs)
        force = force + passive.joint_springs(model, qpos, qvel, variation.damping)
        force = force - smooth.bias_forces(model, pose.in_trees, inertias, motions)
        if variation.forces is not None:
            applied = passive.applied_wrenches(model, pose.in_trees, variation)
            force = force + smooth.joint_forces(model, pose.in_trees, applied, model.bodies.links)
        if has_fluid(model):
            if variation.inertia is not None:
                raise UserError("Variation.inertia does not work in a fluid, whose drag depends on the inertia")
            force = force + fluid_forces(model, pose.in_trees, motions.velocities, variation)

        # `equality_wrenches` expects these rows first.
        rows = equality_rows(model, pose, motions, tendons, qpos, qvel, variation.invweight)
        rows += friction_rows(model, tendons, qpos, qvel, variation.frictionloss, variation.invweight)
        rows += limit_rows(model, tendons, qpos, qvel, variation.invweight)
        solution = self._solve(self._problem(pose, mass, force, qvel, rows, variation), guess.detach())

        wrenches = solution.wrenches + equality_wrenches(model, pose, qpos, solution.row_forces)
        if tendons.straights:
            pulls = springs + along_tendons(model, actuation.force) + on_tendons(model, rows, solution.row_forces)
            wrenches = wrenches + tendon_wrenches(model, tendons, pulls)
        held = on_dofs(model, rows, solution.row_forces)
        held = held + smooth.joint_forces(model, pose, solution.wrenches, model.bodies.links)
        forces = Forces(state, solution.qacc, wrenches, solution.touch, actuation.force, actuation.joint_force, held)
        return Dynamics(forces, pose, motions.velocities, inertias, mass, tendons, actuation)

    def solve_inertia(self, entries: Tensor, force: Tensor) -> Tensor:
        """[n, dof], for a matrix [n, entry] that is as sparse as the mass matrix."""
        if traced_call.get():
            return self._native.solve_inertia(entries, force)
        return solver.solve_inertia(smooth.dense(self.model, entries), force)

    def _mass(self, pose: Pose, inertias: Tensor, tendons: Tendons, variation: Variation) -> Tensor:
        model, like = self.model, pose.origin
        mass = smooth.mass_matrix(model, pose.in_trees, inertias, np.arange(len(model.links)))
        if model.mj.tendon_armature.any():
            mass = mass + smooth.outer_entries(model, tendons.jacobian, like.new_tensor(model.mj.tendon_armature))
        return mass + smooth.diagonal_entries(model, smooth.armature(model, variation, like))

    def _problem(
        self, pose: Pose, mass: Tensor, force: Tensor, qvel: Tensor, rows: list[Rows], variation: Variation
    ) -> Problem:
        friction = scaled(torch.ones_like(qvel[:, 0]), variation.friction)
        scales = torch.stack([friction, scaled(friction, variation.floor_friction)], 1)
        geoms = pose.place(self.model.geoms.take(self.collider.geoms))
        sites = pose.place(self.model.sites.take(self.collider.touch_sites))
        time = scaled(torch.ones_like(friction), variation.contact_time)
        hardening = torch.stack([scaled(time, variation.contact_damping_ratio) ** -2, 1 / time], 1)
        return Problem(mass, force, qvel, torch.stack(pose.axes, 1), geoms, sites, scales, rows, hardening)

    def _solve(self, problem: Problem, guess: Tensor) -> Solution:
        if not problem.rows and not self.collider.pairs:
            qacc, sensors = self.solve_inertia(problem.mass, problem.force), len(self.collider.touch_sites)
            wrenches = qacc.new_zeros(len(qacc), self.model.mj.nbody, 6)
            return Solution(qacc, wrenches, qacc.new_zeros(len(qacc), sensors), qacc[:, :0])
        if traced_call.get():
            return self._native.solve(problem, guess)
        return solver.solve(self.collider, self.options, problem, guess)

    @functools.cached_property
    def _native(self) -> "NativeSolver":
        from apg_bench.physics.native import NativeSolver  # It imports the compiler.

        return NativeSolver(self.collider, self.options)

    def __getstate__(self) -> dict[str, object]:
        """A copy makes its own native code, which holds addresses."""
        return {name: value for name, value in vars(self).items() if name != "_native"}

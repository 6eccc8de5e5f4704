"""Time steps. Source: #numerical-integration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from apg_bench.compiler.loops import repeat
from apg_bench.physics import passive, smooth
from apg_bench.physics.actuation import TENDON, next_act
from apg_bench.physics.fluid import fluid_damping, has_fluid
from apg_bench.physics.forward import Dynamics, Forces, State, Twin
from apg_bench.physics.kinematics import displaced
from apg_bench.physics.model import BALL, FREE, Model, is_disabled
from apg_bench.physics.spatial import cross, times, wrench_cross
from apg_bench.physics.tendons import on_one_chain
from apg_bench.physics.variation import Variation, scaled

INTEGRATORS = {"euler": 0, "rk4": 1, "implicitfast": 3}
# For each stage: how far it looks ahead along the previous stage's rates, and its weight in the step.
RUNGE_KUTTA = [[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]]
Record = TypeVar("Record")


class Stepped(NamedTuple):
    state: State
    sensed: Forces  # At the start of the last time step, where MuJoCo's sensors measure them.
    last: Forces  # Under RK4, those of its last stage. Otherwise the same.


class _Rates(NamedTuple):
    velocity: Tensor  # [n, dof]
    qacc: Tensor
    act_dot: Tensor


@dataclass
class Integrator:
    twin: Twin
    ctrl: Tensor  # [n, nu], or [n, step, nu].
    variation: Variation

    def advance(self, state: State, steps: int, guess: Tensor | None = None) -> Stepped:
        """Each time step's solver is warm-started from the previous solution, and the first from `guess` [n, dof]."""
        mj, zeros = self.twin.model.mj, state.qvel.new_zeros
        shapes = [mj.nv], [mj.nbody, 6], [len(self.twin.collider.touch_sites)], [mj.nu], [mj.nv], [mj.nv]
        none = Forces(state, *(zeros(len(state.qvel), *shape) for shape in shapes))
        none = none if guess is None else none._replace(qacc=guess)
        if self.ctrl.ndim == 2:
            return _repeated(self._step, steps, Stepped(state, none, none))

        def under_first(carried: tuple[Stepped, Tensor]) -> tuple[Stepped, Tensor]:
            before, queue = carried
            return replace(self, ctrl=queue[:, 0])._step(before), queue.roll(-1, 1)

        return _repeated(under_first, steps, (Stepped(state, none, none), self.ctrl))[0]

    def _step(self, before: Stepped) -> Stepped:
        is_rk4 = self.twin.model.mj.opt.integrator == INTEGRATORS["rk4"]
        return self._runge_kutta(before) if is_rk4 else self._euler(before)

    def _euler(self, before: Stepped) -> Stepped:
        """Damping D is implicit, and is applied after the constraints: (M + h D) a' = M a."""
        model, h, (qpos, qvel, act) = self.twin.model, self.twin.model.mj.opt.timestep, before.state
        now = self.twin.forward(before.state, self.ctrl, self.variation, before.last.qacc)
        qacc, is_euler = now.forces.qacc, model.mj.opt.integrator == INTEGRATORS["euler"]
        if not is_euler or (passive.joint_damping(model).any() and not is_disabled(model.mj, "EULERDAMP")):
            damping = h * self._damping(now, is_euler)
            qacc = qacc - self.twin.solve_inertia(now.mass + damping, times(smooth.dense(model, damping), qacc))
            qacc = qacc if is_euler else _with_gyroscopic(model, now, now.mass + damping, qacc)
        qvel = qvel + h * qacc
        state = State(displaced(model, qpos, h * qvel), qvel, next_act(model, act, now.actuation.act_dot))
        return Stepped(state, now.forces, now.forces)

    def _damping(self, now: Dynamics, of_joints_only: bool) -> Tensor:
        """[n, entry]"""
        model, constant = self.twin.model, now.mass.new_tensor
        own = smooth.diagonal_entries(model, scaled(constant(passive.joint_damping(model)), self.variation.damping))
        damping = own.expand_as(now.mass)
        if of_joints_only:
            return damping
        mj, is_implicit = model.mj, on_one_chain(model)
        is_branched = (mj.actuator_trntype == TENDON) & np.isin(mj.actuator_trnid[:, 0], np.flatnonzero(~is_implicit))
        of_actuators = now.actuation.damping * constant(~is_branched)
        damping = damping + smooth.outer_entries(model, now.actuation.free_moment, of_actuators)
        if (of_tendons := passive.tendon_damping(model) * is_implicit).any():
            damping = damping + smooth.outer_entries(model, now.tendons.jacobian, constant(of_tendons))
        if has_fluid(model):
            damping = damping + fluid_damping(model, now.pose.in_trees, now.velocities, self.variation)
        return damping

    def _runge_kutta(self, before: Stepped) -> Stepped:
        model, h, (qpos, qvel, act) = self.twin.model, self.twin.model.mj.opt.timestep, before.state

        def stage(carried: tuple) -> tuple[Tensor, _Rates, _Rates, Forces, Forces]:
            table, rates, mean, sensed, last = carried
            ahead, share = table[:, 0].detach().split(1, -1)
            moved, gained, activated = (h * ahead * rate for rate in rates)
            state = State(displaced(model, qpos, moved), qvel + gained, act + activated)
            now = self.twin.forward(state, self.ctrl, self.variation, last.qacc)
            rates = _Rates(_in_first_frame(model, moved, state.qvel), now.forces.qacc, now.actuation.act_dot)
            mean = _Rates(*(total + share * rate for total, rate in zip(mean, rates, strict=True)))
            sensed = pytree.tree_map(
                lambda new, old: new.where(ahead.view(-1, *[1] * (new.ndim - 1)) == 0, old), now.forces, sensed
            )
            return table.roll(-1, 1), rates, mean, sensed, now.forces

        table = qpos.new_tensor(RUNGE_KUTTA).expand(len(qpos), 4, 2)
        none = _Rates(*map(torch.zeros_like, (qvel, qvel, act)))
        _, _, mean, sensed, last = _repeated(stage, 4, (table, none, none, before.sensed, before.last))
        qpos = displaced(model, qpos, h * mean.velocity)
        return Stepped(State(qpos, qvel + h * mean.qacc, next_act(model, act, mean.act_dot)), sensed, last)


def _in_first_frame(model: Model, moved: Tensor, qvel: Tensor) -> Tensor:
    """`qvel`, with each angular velocity turned into the rate of its rotation vector in `moved`.

    Source: Munthe-Kaas, "High order Runge-Kutta methods on manifolds", 1999.
    """
    parts = list(qvel.split(1, 1))
    for joint in (joint for joint in model.joints if joint.kind in (FREE, BALL)):
        its = slice(first := joint.dof + 3 * (joint.kind == FREE), first + 3)
        twist = cross(moved[:, its], qvel[:, its])
        parts[its] = (qvel[:, its] + twist / 2 + cross(moved[:, its], twist) / 12).split(1, 1)
    return torch.cat(parts, 1)


def _with_gyroscopic(model: Model, now: Dynamics, damped: Tensor, qacc: Tensor) -> Tensor:
    """Under implicitfast, the gyroscopic force of a free body without joints below it is implicit too."""
    parts, parents = list(qacc.split(1, 1)), {link.parent for link in model.links}
    for number, link in enumerate(model.links):
        if link.joints[0].kind != FREE or number in parents:
            continue
        its = slice(link.dofs.start, link.dofs.stop)
        axes, inertia = torch.stack(now.pose.in_trees.axes[its], 1), now.inertias[:, number, None]
        turns = axes * qacc.new_tensor(np.arange(6) >= 3)[:, None]
        omega = times(turns.mT, now.forces.state.qvel[:, its])[:, None].expand_as(turns)  # The angular velocity.
        slopes = axes @ (wrench_cross(turns, times(inertia, omega)) + wrench_cross(omega, times(inertia, turns))).mT
        matrix = smooth.dense(model, damped)[:, its, its]
        parts[its] = eliminated(matrix + model.mj.opt.timestep * slopes, times(matrix, qacc[:, its])).split(1, 1)
    return torch.cat(parts, 1)


def eliminated(matrix: Tensor, vector: Tensor) -> Tensor:
    """Gauss-Jordan elimination. The matrix is nearly positive definite, and needs no pivoting."""
    rows = list(torch.cat([matrix, vector[..., None]], -1).unbind(1))
    for number in range(len(rows)):
        pivot = rows[number] * (1 / rows[number][:, number, None])
        rows = [pivot if other == number else row - row[:, number, None] * pivot for other, row in enumerate(rows)]
    return torch.stack(rows, 1)[..., -1]


def _repeated(step: Callable[[Record], Record], times: int, record: Record) -> Record:
    """`repeat`, for records of tensors."""
    leaves, structure = pytree.tree_flatten(record)
    leaves = repeat(lambda *parts: pytree.tree_leaves(step(structure.unflatten(parts))), times, *leaves)
    return structure.unflatten(leaves)

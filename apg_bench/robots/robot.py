"""A differentiable twin of a MuJoCo model."""

import copy
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.compiler.loops import repeat
from apg_bench.errors import UserError
from apg_bench.robots import constraints, files, smooth
from apg_bench.robots.kinematics import centre_of_mass, displaced, pose_of
from apg_bench.robots.model import Model
from apg_bench.robots.pairs import contact_pairs
from apg_bench.robots.reference import Motion as Motion
from apg_bench.robots.reference import _visits, simulate_in_mujoco
from apg_bench.robots.solver import Factors, Problem, Solution

INTEGRATORS = {"euler": 0, "rk4": 1, "implicitfast": 3}
# For each stage: how far along the stage before it lies, and its share of the step.
RUNGE_KUTTA = [[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]]


class Robot:
    """All tensors are batched, in MuJoCo's coordinates. `mj` is MuJoCo's own model, with the names and ranges.

    `passes` is how often a step solves for its constraints. `round_contacts` is how many contacts between spheres and
    capsules act at once: the deepest ones.
    """

    def __init__(
        self, mj: Any, notes: list[str] | None = None, name: str = "The model", passes: int = 4, round_contacts: int = 3
    ) -> None:
        self.mj, self.model, self.passes, self.round_contacts = mj, Model(mj), passes, round_contacts
        self.nq, self.nv, self.nu, self.timestep = mj.nq, mj.nv, mj.nu, float(mj.opt.timestep)
        try:
            self._plane_pairs, self._round_pairs, left_out = contact_pairs(self.model)
        except UserError as error:
            raise UserError(f"{name} {error}") from None
        if self._round_pairs and not round_contacts:
            left_out.append(
                f"has {len(self._round_pairs)} pairs of spheres and capsules, "
                "which round_contacts=0 lets pass through each other"
            )
        self.approximations = [f"{name} {note}." for note in (*(notes or ()), *left_out)]
        self._name, self._file_model = name, mj  # MuJoCo steps that one, which has the file's own integrator.
        self._changes: list[str] = []  # Those of the approximations that hold in MuJoCo too.

    @classmethod
    def from_file(
        cls, path: str | Path, *, integrator: str | None = None, add_servos: bool = False, **options: int
    ) -> "Robot":
        """An MJCF or URDF file. With `add_servos`, one that has no actuators gets a position servo on each joint."""
        (file_model, changes, approximations), name = files._load(Path(path), add_servos), Path(path).name
        mj = copy.copy(file_model) if integrator else file_model
        if integrator:
            mj.opt.integrator = INTEGRATORS[integrator]
        robot = cls(mj, changes + approximations, name, **options)
        robot._file_model, robot._changes = file_model, robot.approximations[: len(changes)]
        return robot

    @property
    def touches_planes(self) -> bool:
        return bool(self._plane_pairs)

    def keyframe(self, name: str | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its qpos, qvel and ctrl. Without a name: "home", or else the first, or else the reference pose."""
        mj, names = self.mj, [self.mj.key(number).name for number in range(self.mj.nkey)]
        if name is not None and name not in names:
            raise UserError(f"the model has no keyframe {name!r}; it has {', '.join(names) or 'none'}")
        if not names:
            return mj.qpos0.copy(), np.zeros(mj.nv), np.zeros(mj.nu)
        key = mj.key(names.index(name or "home") if name or "home" in names else 0)
        return key.qpos.copy(), key.qvel.copy(), key.ctrl.copy()

    def centre_of_mass(self, qpos: Tensor) -> Tensor:
        """[n, 3]"""
        pose = pose_of(self.model, qpos)
        return pose.origin + centre_of_mass(self.model, pose)

    def position(self, qpos: Tensor, name: str) -> Tensor:
        """[n, 3]: where a site, or else a body, of this name is."""
        is_site = mujoco.mj_name2id(self.mj, mujoco.mjtObj.mjOBJ_SITE, name) >= 0
        if not is_site and mujoco.mj_name2id(self.mj, mujoco.mjtObj.mjOBJ_BODY, name) < 0:
            raise UserError(f"the model has no site or body {name!r}")
        placed = (self.mj.site if is_site else self.mj.body)(name)
        return self._point(qpos, *((placed.bodyid[0], placed.pos) if is_site else (placed.id, np.zeros(3))))

    def _point(self, qpos: Tensor, body: int, offset: np.ndarray) -> Tensor:
        """[n, 3]: where a point of a body's frame is."""
        at, link, pose = self.model.reference, self.model.link_of_body[body], pose_of(self.model, qpos)
        local = self.model.local(link, at.xpos[body] + at.xmat[body].reshape(3, 3) @ offset)
        return pose.origin + pose.points([link], local[None])[:, 0]

    def step(self, qpos: Tensor, qvel: Tensor, ctrl: Tensor) -> tuple[Tensor, Tensor]:
        """One time step of the file: [n, nq], [n, nv], [n, nu] -> qpos and qvel."""
        return self.simulate(qpos, qvel, ctrl, 1)[:2]

    def simulate(
        self,
        qpos: Tensor,
        qvel: Tensor,
        ctrl: Tensor,
        steps: int,
        mass_scales: Tensor | None = None,
        friction_scale: Tensor | None = None,
    ) -> Motion:
        """Several time steps under one control, each of which begins its search from the last one's solution.

        `mass_scales` [n, link] multiply the links' inertias, and `friction_scale` [n] the friction on planes.
        """
        sizes = [list(tensor.shape) for tensor in (qpos, qvel, ctrl)]
        if sizes != (wanted := [[len(qpos), size] for size in (self.nq, self.nv, self.nu)]):
            raise UserError(f"this robot's qpos, qvel and ctrl have the shapes {wanted}, not {sizes}")
        if (visits := _visits.get()) is not None:
            visits.setdefault(self, []).append((qpos, qvel, ctrl))
            return simulate_in_mujoco(self._file_model, qpos, qvel, ctrl, steps)
        stepper = _Stepper(self, ctrl, mass_scales, friction_scale)
        advance = stepper.runge_kutta if self.mj.opt.integrator == INTEGRATORS["rk4"] else stepper.euler
        rest, untouched = torch.zeros_like(qvel), qpos.new_zeros(len(qpos), self.mj.nbody, 6)
        qpos, qvel, _, _, wrenches = repeat(advance, steps, qpos, qvel, rest, rest, untouched)
        return Motion(qpos, qvel, wrenches.detach())

    def problem(
        self, qpos: Tensor, qvel: Tensor, forces: Tensor, mass_scales: Tensor | None, friction_scale: Tensor | None
    ) -> Problem:
        """The equations for the accelerations, under the actuators' `forces`."""
        model, pose = self.model, pose_of(self.model, qpos)
        inertias, wrenches, velocities = smooth.link_terms(model, pose, qvel, mass_scales)
        forces = forces + smooth.passive_forces(model, qpos, qvel)
        system = smooth.System(inertias, qvel.new_tensor(self.mj.dof_armature), wrenches, forces)
        contacts = [
            constraints.plane_contact(model, pose, velocities, pair, friction_scale) for pair in self._plane_pairs
        ]
        joined = constraints.ball_limit_rows(model, qpos, qvel)
        if self._round_pairs and self.round_contacts:
            joined.append(constraints.round_contact_rows(model, pose, qvel, self._round_pairs, self.round_contacts))
        couplings = constraints.Rows(*(torch.cat(parts, 1) for parts in zip(*joined, strict=True))) if joined else None
        limits, friction = constraints.limit_rows(model, qpos, qvel), constraints.friction_rows(model, qvel)
        return Problem(model, pose, system, limits, friction, contacts, couplings)


class _Stepper:
    """The integrators. Both map (qpos, qvel, the solution's two parts, the contact wrenches) to their successors."""

    def __init__(self, robot: Robot, ctrl: Tensor, mass_scales: Tensor | None, friction_scale: Tensor | None) -> None:
        self.robot, self.model, self.ctrl, self.scales = robot, robot.model, ctrl, (mass_scales, friction_scale)

    def euler(self, qpos: Tensor, qvel: Tensor, *carried: Tensor) -> tuple[Tensor, ...]:
        """Damping is implicit, and is applied after the constraints: (M + h D) a' = M a."""
        mj, h = self.robot.mj, self.robot.timestep
        problem, servo_damping, (qacc, *rest) = self._solved(qpos, qvel, carried)
        damping, damped = qvel.new_tensor(h * smooth.damping(self.model)), qacc
        if mj.opt.integrator != INTEGRATORS["euler"]:
            damping = damping + h * servo_damping
        if mj.opt.integrator != INTEGRATORS["euler"] or not files.is_disabled(mj, "EULERDAMP"):
            factors = Factors(self.model, problem.pose, problem.system.inertias, problem.system.diagonal + damping)
            damped = qacc - factors.solve(damping * qacc)
        qvel = qvel + h * damped
        return displaced(self.model, qpos, h * qvel), qvel, qacc.detach(), *rest

    def runge_kutta(self, qpos: Tensor, qvel: Tensor, *carried: Tensor) -> tuple[Tensor, ...]:
        def stage(
            table: Tensor, speed: Tensor, moved: Tensor, gained: Tensor, qacc: Tensor, *rest: Tensor
        ) -> tuple[Tensor, ...]:
            ahead, share = table[:, 0].detach().split(1, -1)
            here, speed = displaced(self.model, qpos, ahead * speed), qvel + ahead * qacc
            _, _, (qacc, *rest_now) = self._solved(here, speed, (qacc, *rest))
            return table.roll(-1, 1), speed, moved + share * speed, gained + share * qacc, qacc, *rest_now

        table, zeros = qpos.new_tensor(np.multiply(RUNGE_KUTTA, self.robot.timestep)), torch.zeros_like(qvel)
        _, _, moved, gained, qacc, *rest = repeat(
            stage, 4, table.expand(len(qpos), 4, 2), zeros, zeros, zeros, *carried
        )
        return displaced(self.model, qpos, moved), qvel + gained, qacc.detach(), *rest

    def _solved(
        self, qpos: Tensor, qvel: Tensor, carried: tuple[Tensor, ...]
    ) -> tuple[Problem, Tensor, tuple[Tensor, ...]]:
        forces, servo_damping = smooth.actuator_forces(self.model, qpos, qvel, self.ctrl)
        problem = self.robot.problem(qpos, qvel, forces, *self.scales)
        qacc, friction = problem.solve(Solution(*carried[:2]), self.robot.passes)
        with torch.no_grad():
            wrenches = problem.contact_wrenches(qacc, centre_of_mass(self.model, problem.pose))
        return problem, servo_damping, (qacc, friction.detach(), wrenches)

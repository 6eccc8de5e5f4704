"""A differentiable twin of a MuJoCo model."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_map

from apg_bench import released
from apg_bench.compiler.native import finite_gradient
from apg_bench.errors import UserError
from apg_bench.physics import support
from apg_bench.physics.forward import State, Twin
from apg_bench.physics.integrators import INTEGRATORS as INTEGRATORS
from apg_bench.physics.integrators import RUNGE_KUTTA as RUNGE_KUTTA
from apg_bench.physics.integrators import Integrator, Stepped
from apg_bench.physics.kinematics import centre_of_mass, pose_of
from apg_bench.physics.model import Model
from apg_bench.physics.pairs import all_pairs
from apg_bench.physics.sensors import Sensors
from apg_bench.physics.variation import Variation
from apg_bench.robots import files
from apg_bench.robots.last_step import InMuJoCo, InTwin
from apg_bench.robots.mujoco_batch import Batch, Results, rest_act
from apg_bench.robots.readings import Name, Outcome, Readings, find
from apg_bench.robots.reference import NO_GRADIENT, recorded_visits, refuse_gradient
from apg_bench.robots.reference import Motion as Motion

_MAX_SPEED = 1e4  # In m/s or rad/s. Beyond it, the physics has blown up.
Forces = Mapping[Name, Tensor]


class Robot:
    """All tensors are batched, in MuJoCo's coordinates. `mj` is MuJoCo's own model, with the names and ranges.

    The solver runs until it converges, or for at most `passes` iterations. With `round_contacts`, only so many contacts
    between spheres and capsules act at once: the deepest ones. A model that uses something in `missing` has no twin,
    and steps in MuJoCo itself, without a gradient.
    """

    def __init__(
        self,
        mj: Any,
        notes: list[str] | None = None,
        name: str = "The model",
        passes: int | None = None,
        round_contacts: int | None = None,
    ) -> None:
        self.mj, self.model, self.passes, self.round_contacts = mj, Model(mj), passes, round_contacts
        self.nq, self.nv, self.nu, self.timestep = mj.nq, mj.nv, mj.nu, float(mj.opt.timestep)
        self.missing, self._rest_act, self.name = support.missing_features(mj), rest_act(mj), name
        self.na, self._twins = len(self._rest_act), dict[tuple[int | None, int | None], Twin]()
        self._batch = Batch(mj)  # `of_model` replaces it with one that has the file's own integrator.
        self.is_in_mujoco = bool(self.missing)
        self._last_read: Readings | None = None
        self.changes = [f"{name} {note}." for note in notes or ()]  # They hold in MuJoCo too.
        self.approximations = self.changes + [f"{name} {note}." for note in self._differences()]

    @classmethod
    def from_file(
        cls,
        path: str | Path,
        *,
        integrator: str | None = None,
        add_servos: bool = False,
        revision: int = files.REVISION,
        **options: Any,
    ) -> "Robot":
        """An MJCF or URDF file. With `add_servos`, one that has no actuators gets a position servo on each joint.

        `revision=2` reads it as release eedc99c did.
        """
        loaded = files.load_model(released.current_path(Path(path)), add_servos, revision=revision)
        return cls.of_model(*loaded, Path(path).name, integrator, **options)

    @classmethod
    def of_model(
        cls, file_model: Any, changes: list[str], name: str, integrator: str | None, *limits: int | None, **options: Any
    ) -> "Robot":
        mj = copy.copy(file_model) if integrator else file_model
        if integrator:
            mj.opt.integrator = INTEGRATORS[integrator]
        robot = cls(mj, changes, name, *limits, **options)
        robot._batch = Batch(file_model)
        return robot

    @property
    def has_contacts(self) -> bool:
        return bool(all_pairs(self.model))

    @property
    def touches_planes(self) -> bool:
        return bool(self.twin.collider.is_floor.any())

    def keyframe(self, name: str | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its qpos, qvel and ctrl. Without a name: "home", or else the first, or else the reference pose."""
        return keyframe_of(self.mj, name)

    def start(self, n: int, keyframe: str | None = None) -> State:
        """So many envs in a keyframe, which is chosen as by `keyframe`."""
        parts = *self.keyframe(keyframe)[:2], rest_act(self.mj, _key_number(self.mj, keyframe))
        return State(*(torch.tensor(part, dtype=torch.get_default_dtype()).repeat(n, 1) for part in parts))

    def read(self, state: State, variation: Variation | None = None) -> Readings:
        """Poses, velocities and sensors by name."""
        readings = Readings(self.model, state, variation or Variation(), self._batch if self.is_in_mujoco else None)
        if recorded_visits.get() is not None:  # A step's outcome and its observation read one state, in slow PyTorch.
            self._last_read = readings.sharing_kinematics(self._last_read)
        return readings

    def advance(
        self,
        state: State,
        ctrl: Tensor,
        steps: int = 1,
        variation: Variation | None = None,
        forces: Forces | None = None,
    ) -> Outcome:
        """Takes `steps` of the file's time steps under one control [n, nu], or under one for each: [n, steps, nu].

        `forces` has a force [n, 3], or a force and a torque [n, 6], on the centre of mass of each body that it names.
        """
        variation = self._with_forces(variation or Variation(), forces or {}, len(ctrl))
        if ctrl.ndim == 3 and ctrl.shape[1] != steps:
            raise UserError(f"ctrl has the shape {list(ctrl.shape)}, and so {ctrl.shape[1]} time steps, not {steps}")
        if self._steps_in_mujoco(state, ctrl[:, 0] if ctrl.ndim == 3 else ctrl, variation):
            results = self._batch.step(state, ctrl, steps, variation)
            unstable, (after, *rest) = _held(state, State(*results[:3]), *results[3:])
            return Outcome(self.read(after, variation), unstable, InMuJoCo(self.mj, Results(*after, *rest)))
        # The gradient of an env that blows up is NaN, and would spoil that of all envs.
        factors = {name: each if each is None else finite_gradient(each) for name, each in vars(variation).items()}
        integrator = Integrator(self.twin, finite_gradient(ctrl), Variation(**factors))
        stepped = integrator.advance(State(*map(finite_gradient, state)), steps)
        unstable, (after, *evaluated) = _held(state, *stepped)
        sensed, last = (Sensors(self.model, acting.state, variation, acting) for acting in evaluated)
        return Outcome(self.read(after, variation), unstable, InTwin(sensed, last))

    def centre_of_mass(self, qpos: Tensor) -> Tensor:
        """[n, 3]"""
        pose = pose_of(self.model, qpos)
        return pose.origin + centre_of_mass(self.model, pose)

    def position(self, qpos: Tensor, name: Name) -> Tensor:
        """[n, 3]: where a site, or else a body, or else a geom, of this name is."""
        return self.read(self._state(qpos, qpos.new_zeros(len(qpos), self.nv))).position(name)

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
        """`advance` for a model without activations. An env that blows up gets NaN.

        In the twin, `mass_scales` [n, link] scale the links' inertias, and `friction_scale` [n] the floor's friction.
        """
        if self.na:
            raise UserError(f"{self.name} has actuators with a state of their own; use Robot.advance, which carries it")
        state, variation = self._state(qpos, qvel), self.link_variation(mass_scales, friction_scale)
        if self._steps_in_mujoco(state, ctrl, variation):
            results = self._batch.step(state, ctrl, steps, Variation())
            return Motion(results.qpos, results.qvel, results.cfrc_ext)
        stepped: Stepped = Integrator(self.twin, ctrl, variation).advance(state, steps)
        with torch.no_grad():
            wrenches = Sensors(self.model, stepped.last.state, variation, stepped.last).external_wrenches()
        return Motion(stepped.state.qpos, stepped.state.qvel, wrenches)

    def problem(
        self, qpos: Tensor, qvel: Tensor, forces: Tensor, mass_scales: Tensor | None, friction_scale: Tensor | None
    ) -> Any:
        """The equations for the accelerations under the actuators' `forces`, in the records of release ad002e7."""
        problem_of = released.find("released.physics.problem_of")
        return problem_of(self.model, qpos, qvel, forces, mass_scales, friction_scale, self.round_contacts)

    @property
    def file_model(self) -> Any:
        return self._batch.mj

    @property
    def twin(self) -> Twin:
        if (options := (self.passes, self.round_contacts)) not in self._twins:
            try:
                self._twins[options] = Twin(self.model, *options)
            except UserError as error:
                raise UserError(f"{self.name} {error}") from None
        return self._twins[options]

    def _differences(self) -> list[str]:
        if self.missing:
            missing = ", ".join(self.missing)
            return [f"has {missing}, which the twin lacks, so it steps in MuJoCo itself, without a gradient"]
        notes, _ = support.approximations(self.mj), self.twin
        if self.round_contacts == 0 and (count := Twin(self.model).collider.is_round.sum()):
            pairs = f"{count} pairs of spheres and capsules"
            notes.append(f"has {pairs}, which round_contacts=0 lets pass through each other")
        return notes

    def _steps_in_mujoco(self, state: State, ctrl: Tensor, variation: Variation) -> bool:
        sizes = [list(tensor.shape) for tensor in (*state, ctrl)]
        if sizes != (wanted := [[len(state.qpos), size] for size in (self.nq, self.nv, self.na, self.nu)]):
            raise UserError(f"this robot's qpos, qvel, act and ctrl have the shapes {wanted}, not {sizes}")
        variation.check_shapes(self.mj, len(ctrl))
        if (visits := recorded_visits.get()) is not None:
            visits.setdefault(self, []).append((*state, ctrl))
        elif self.is_in_mujoco:
            advice = f"{self.approximations[-1]} Use algo=auto, ppo or sac." if self.missing else NO_GRADIENT
            refuse_gradient(ctrl, advice)
        return visits is not None or self.is_in_mujoco

    def _with_forces(self, variation: Variation, forces: Forces, envs: int) -> Variation:
        for name, force in forces.items():
            if force.shape not in ((envs, 3), (envs, 6)):
                raise UserError(f"the force on {name!r} has the shape {list(force.shape)}, not [n, 3] or [n, 6]")
            body = find(self.mj, name, "body")[1]
            applied = F.pad(force[:, None], (0, 6 - force.shape[1], body, self.mj.nbody - 1 - body))
            variation = replace(variation, forces=applied if variation.forces is None else variation.forces + applied)
        return variation

    def _state(self, qpos: Tensor, qvel: Tensor) -> State:
        return State(qpos, qvel, qpos.new_tensor(self._rest_act).expand(len(qpos), -1))

    def link_variation(self, mass_scales: Tensor | None, friction_scale: Tensor | None) -> Variation:
        masses = None if mass_scales is None else mass_scales[:, self.model.link_of_body]
        return Variation(mass=masses, floor_friction=friction_scale)

    def point(self, qpos: Tensor, body: int, offset: np.ndarray) -> Tensor:
        """[n, 3]: where a point of a body's frame is."""
        at, link, pose = self.model.reference, self.model.link_of_body[body], pose_of(self.model, qpos)
        local = self.model.local(link, at.xpos[body] + at.xmat[body].reshape(3, 3) @ offset)
        return pose.origin + pose.points([link], local[None])[:, 0]


def keyframe_of(mj: Any, name: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if (number := _key_number(mj, name)) is None:
        return mj.qpos0.copy(), np.zeros(mj.nv), np.zeros(mj.nu)
    return mj.key_qpos[number].copy(), mj.key_qvel[number].copy(), mj.key_ctrl[number].copy()


def _key_number(mj: Any, name: str | None) -> int | None:
    names = [mj.key(number).name for number in range(mj.nkey)]
    if name is not None and name not in names:
        raise UserError(f"the model has no keyframe {name!r}; it has {', '.join(names) or 'none'}")
    return None if not names else names.index(name or "home") if name or "home" in names else 0


def _held(before: State, after: State, *forces: Any) -> tuple[Tensor, Any]:
    """Which envs blew up [n]; and the state and the forces, with the state before and zeros in those envs."""
    is_stable = (after.qvel.abs() < _MAX_SPEED).all(1)

    def held(new: Any) -> Any:
        if isinstance(new, State):
            return State(*(part.where(is_stable[:, None], old.detach()) for part, old in zip(new, before, strict=True)))
        return new.where(is_stable.view(-1, *[1] * (new.ndim - 1)), 0)

    return ~is_stable, tree_map(held, (after, *forces), is_leaf=lambda part: isinstance(part, State))

"""How far a step of the twin is from MuJoCo's, and why."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.forward import State
from apg_bench.physics.integrators import Integrator
from apg_bench.physics.variation import Variation
from apg_bench.robots.mujoco_batch import Batch
from apg_bench.robots.robot import INTEGRATORS, Robot

MAX_MEDIAN = 0.01  # The largest relative errors that count as small: at the median,
MAX_NINETIETH = 0.1  # and at the 90th percentile.
STATES = 128  # How many of the visited states are compared.
LEAST_ACCELERATION = 0.1  # A floor on the denominator. At rest, any error would be large beside the change of velocity.
States = tuple[Tensor, ...]  # qpos, qvel, act and ctrl, each [state, ...].


@dataclass(frozen=True)
class StepErrors:
    each: Tensor  # [state]: the error in one time step's change of velocity, relative to MuJoCo's change.

    @property
    def median(self) -> float:
        return self.each.median().item()

    @property
    def ninetieth(self) -> float:
        return self.each.quantile(0.9, interpolation="lower").item()

    @property
    def are_small(self) -> bool:
        return self.median < MAX_MEDIAN and self.ninetieth < MAX_NINETIETH

    @property
    def large_share(self) -> float:
        return (self.each > MAX_MEDIAN).double().mean().item()

    def __str__(self) -> str:
        return f"{self.median:.1%} at the median, and {self.ninetieth:.1%} at the 90th percentile"


class Comparison:
    """The twin and MuJoCo, each taking one time step from a sample of the visited states."""

    def __init__(self, robot: Robot, visits: list[States]) -> None:
        joined = [torch.cat(part).to("cpu", torch.float64) for part in zip(*visits, strict=True)]
        finite = torch.cat(joined, 1).isfinite().all(1).nonzero()[:, 0]
        chosen = finite[torch.randperm(len(finite), generator=torch.Generator().manual_seed(0))[:STATES]]
        self.robot, self.states = robot, [part[chosen] for part in joined]
        self._twins = self._step(robot)
        self.errors = self._errors(self._twins, robot.file_model)

    def likely_causes(self) -> list[str]:
        """The differences from MuJoCo whose removal also removes a good part of the large errors."""
        shares = {cause: errors.large_share for cause, errors in self._trials()}
        causes = sorted(shares, key=shares.__getitem__)
        return [cause for cause in causes if shares[cause] < 0.7 * self.errors.large_share] or self._contact_causes()

    def _trials(self) -> Iterator[tuple[str, StepErrors]]:
        robot, options, usual = self.robot, self.robot.file_model.opt, mujoco.MjOption()
        integrator = robot.mj.opt.integrator if robot.mj.opt.integrator < 2 else INTEGRATORS["implicitfast"]
        converged = {key: getattr(usual, key) for key in ("iterations", "ls_iterations", "tolerance", "solver")}
        changes = {
            "the file's noslip solver, which the twin leaves out": {"noslip_iterations": 0},
            "the integrator, which is not the file's": {"integrator": integrator},
            f"that MuJoCo's solver stops early, as the file asks (iterations={options.iterations})": converged,
        }
        for cause, values in changes.items():
            if any(getattr(options, key) != value for key, value in values.items()):
                changed = copy.copy(robot.file_model)
                for key, value in values.items():
                    setattr(changed.opt, key, value)
                yield cause, self._errors(self._twins, changed)
        for key in "passes", "round_contacts":
            if (given := getattr(robot, key)) is not None:
                thorough = copy.copy(robot)
                setattr(thorough, key, None)
                yield f"{key}={given}, which is too few", self._errors(self._step(thorough), robot.file_model)

    def _contact_causes(self) -> list[str]:
        """The kinds of contact that MuJoCo has more often where the error is large than where it is small."""
        mj, is_large = self.robot.file_model, (self.errors.each > MAX_MEDIAN).tolist()
        data, leads = mujoco.MjData(mj), Counter[str]()
        for data.qpos, large in zip(self.states[0].numpy(), is_large, strict=True):
            mujoco.mj_kinematics(mj, data)
            mujoco.mj_collision(mj, data)
            for kind in {_contact_kind(mj, geoms) for geoms in data.contact.geom}:
                leads[kind] += 1 if large else -1
        kinds = [kind for kind, lead in leads.most_common(3) if lead > 0]
        return [f"its {', '.join(kinds)} contacts"] if kinds else []

    def _step(self, robot: Robot) -> Tensor:
        with torch.no_grad():
            return Integrator(robot.twin, self.states[3], Variation()).advance(State(*self.states[:3]), 1).state.qvel

    def _errors(self, twins: Tensor, mj: Any) -> StepErrors:
        qpos, qvel, act, ctrl = self.states
        theirs = Batch(mj).step(State(qpos, qvel, act), ctrl, 1, Variation()).qvel
        change = (theirs - qvel).norm(dim=1).clamp_min(LEAST_ACCELERATION * mj.opt.timestep)
        return StepErrors(((twins - theirs).norm(dim=1) / change).nan_to_num(torch.inf))


def _contact_kind(mj: Any, geoms: np.ndarray) -> str:
    return "-".join(mujoco.mjtGeom(kind).name.removeprefix("mjGEOM_").lower() for kind in mj.geom_type[geoms])

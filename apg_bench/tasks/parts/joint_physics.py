"""Training that does not lean on what a file says of its joints, unless a fit has measured that."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.model import HINGE
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.fitted import fitted_values
from apg_bench.robots.servos import LEAST_DAMPING
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts.base import Drive, Part
from apg_bench.tasks.terms import Fields

# For each field of `Variation`: the fit's name for it, and its factors without a fit.
KINDS = {
    "armature": ("armature", 0.5, 4.0),
    "damping": ("damping", LEAST_DAMPING, 1.5),
    "frictionloss": ("friction", 0.25, 4.0),
}
WIDEST = {"gain": (0.3, 2.0), "mass": (0.75, 1.25), "friction": (0.5, 2.0)}  # Of a fit's other intervals, as factors.
SHARED = 0.6  # The weight of the part of a draw that all joints share. A file is often wrong alike for all.
DAMPING_RATIO = 0.5  # A file's own servo keeps so much of critical damping, which its joint's damping may stand for.


class JointPhysics(Part):
    """Each episode draws the joints' armature, damping and friction: from a fit's intervals, or else widely.

    With a fit, it draws the motors' strengths, the links' masses and the contacts' friction too.
    """

    mirrors = {}  # noqa: RUF012

    @functools.cached_property
    def factors(self) -> dict[str, np.ndarray]:
        """For each field of `Variation` that varies: its lowest and highest factors [2, ...]."""
        mj, fitted = self.task.robot.mj, fitted_values(self.mj)
        joints: list[Any] = [mj.joint(joint) if joint >= 0 else None for joint in Actuators(mj).joints]
        found = {field: np.ones((2, mj.nv)) for field in KINDS}
        found |= {"gain": np.ones((2, mj.nu)), "mass": np.ones((2, mj.nbody)), "friction": np.ones(2)}

        def factors_of(name: str, widest: Any) -> Any:
            own = fitted.get(name)
            return np.clip(np.divide(own[1:], own.value), *widest) if own and own.value else None

        for number, joint in enumerate(joints):
            for field, (kind, *widest) in KINDS.items() if joint and joint.type[0] == HINGE else ():
                if getattr(mj, f"dof_{field}")[dof := joint.dofadr[0]]:
                    measured = factors_of(f"{kind}/{joint.name}", widest)
                    unmeasured = max(widest[0], self._needed_damping(number) * (field == "damping")), widest[1]
                    found[field][:, dof] = unmeasured if measured is None else measured
            if joint and (strength := fitted.get(f"strength/{joint.name}")):
                # A task's own servos have lost the strength that the file's actuators hold.
                found["gain"][:, number] = np.clip(strength[1:], *WIDEST["gain"]) / (
                    1 if self.task.gives_joint_targets else strength.value
                )
        for body in range(1, mj.nbody):
            if (measured := factors_of(f"mass/{mj.body(body).name}", WIDEST["mass"])) is not None:
                found["mass"][:, body] = measured
        if (measured := factors_of("contact/friction", WIDEST["friction"])) is not None:
            found["friction"] = measured
        return {field: ends for field, ends in found.items() if (ends != 1).any()}

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        drawn, n = {}, len(state.qpos)
        for field, ends in self.factors.items():
            low, high = state.qpos.new_tensor(np.log(ends.reshape(2, -1)[:, self._varied(field)]))
            shares = uniform(0, 1, (n, len(low)), generator).lerp(uniform(0, 1, (n, 1), generator), SHARED)
            drawn[f"drawn_{field}"] = low.lerp(high, (1.3 * shares - 0.15).clamp(0, 1)).exp()
        return drawn

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        for field, ends in self.factors.items():
            drawn, places = getattr(state, f"drawn_{field}").detach(), np.eye(ends[0].size)[self._varied(field)]
            factors = (drawn @ drawn.new_tensor(places) + drawn.new_tensor(1 - places.sum(0))).reshape(
                len(drawn), *ends.shape[1:]
            )
            others = getattr(drive.variation, field)
            drive.variation = replace(drive.variation, **{field: factors if others is None else factors * others})
        return state

    def description(self) -> dict[str, Any]:
        if not self.task.gives_joint_targets:
            return {}
        fitted, names = fitted_values(mj := self.mj), [mj.joint(joint).name for joint in Actuators(mj).joints]
        return {"motor_strength": [fitted.get(f"strength/{name}", [1.0])[0] for name in names]}

    def findings(self) -> list[str]:
        count = sum(
            name.startswith(("armature", "damping", "friction", "strength", "mass", "contact/friction"))
            for name in fitted_values(self.mj)
        )
        if count:
            return [
                f"The model was fitted, so {count} of its parameters vary within their intervals (env.vary_joints)."
            ]
        if not self.factors:
            return []
        return [
            "The model was not fitted, so its joints' armature, damping and friction vary widely (env.vary_joints)."
        ]

    def _varied(self, field: str) -> np.ndarray:
        return np.flatnonzero((self.factors[field].reshape(2, -1) != 1).any(0))

    def _needed_damping(self, actuator: int) -> float:
        """As a factor on its joint's own. A task that has servos of its own gives them enough."""
        if self.task.gives_joint_targets:
            return 0.0
        mj, own = self.task.robot.mj, Actuators(self.task.robot.mj)
        dof, (kp, kd) = (
            mj.jnt_dofadr[own.joints[actuator]],
            -np.array([own.by_length[actuator], own.by_speed[actuator]]) * own.gear[actuator] ** 2,
        )
        return min(
            (2 * DAMPING_RATIO * np.sqrt(max(kp, 0) * mj.dof_M0[dof]) - kd) / max(mj.dof_damping[dof], 1e-12), 1.0
        )

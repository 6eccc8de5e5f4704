"""MuJoCo's joint friction is a soft constraint, whose softness it derives from the inertia that the joint feels.

The fit must see that. A limb moves alike if all its masses and forces are doubled, and with a fixed softness, the log
would seem to tell their common scale.
"""

from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.fitting import model_file
from apg_bench.fitting.parameters import Parameters, body_inertia
from apg_bench.fitting.rig import Rig


class Softening(NamedTuple):
    """Each dof's felt inertia over the file's, as a linear function of the armatures and masses near some values."""

    slopes: Tensor  # [parameter, dof]
    constant: Tensor  # [dof]

    def at(self, values: Tensor) -> Tensor:
        """[..., parameter] -> [..., dof]: the factor on the file's dof_invweight0."""
        return 1 / (values @ self.slopes + self.constant).clamp_min(1e-6)


def softening_near(rig: Rig, parameters: Parameters, unknowns: np.ndarray) -> Softening:
    """The felt inertia is v' M v, where v is the motion after an impulse at the dof, at unit speed of that dof."""
    values = parameters.at(unknowns)
    mj = model_file.with_values(rig.spec, rig.mj, values).compile()
    mujoco.mj_forward(mj, data := mujoco.MjData(mj))
    mujoco.mj_solveM(mj, data, motions := np.empty((mj.nv, mj.nv)), np.eye(mj.nv))
    motions, slopes = motions / motions.diagonal()[:, None], np.zeros((len(values), mj.nv))
    for index in parameters.indices("armature"):
        slopes[index] = motions[:, mj.joint(parameters.all[index].owner).dofadr[0]] ** 2
    for index in parameters.indices("mass"):
        slopes[index] = _inertia_a_kilogram(mj, data, mj.body(parameters.all[index].owner).id, motions)
    slopes *= rig.mj.dof_invweight0
    constant = rig.mj.dof_invweight0 / mj.dof_invweight0 - np.array([*values.values()]) @ slopes
    return Softening(torch.from_numpy(slopes), torch.from_numpy(constant))


def _inertia_a_kilogram(mj: Any, data: Any, body: int, motions: np.ndarray) -> np.ndarray:
    """[motion]: the body's part of v' M v, for each of `motions` [motion, dof]."""
    mujoco.mj_jacBodyCom(mj, data, linear := np.empty((3, mj.nv)), angular := np.empty((3, mj.nv)), body)
    spins = motions @ angular.T @ data.xmat[body].reshape(3, 3)
    return ((motions @ linear.T) ** 2 + spins @ body_inertia(mj, body) * spins / mj.body_mass[body]).sum(1)

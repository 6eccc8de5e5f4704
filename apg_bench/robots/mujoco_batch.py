"""A batch of envs stepped in MuJoCo itself, spread over the cores."""

import copy
import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.config.machine import allotted_cores
from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced
from apg_bench.physics.actuation import JOINT_IN_PARENT
from apg_bench.physics.forward import State
from apg_bench.physics.model import Array, is_disabled
from apg_bench.physics.variation import Variation

_BLOW_UPS = [int(getattr(mujoco.mjtWarning, f"mjWARN_{name}")) for name in ("BADQPOS", "BADQVEL", "BADQACC", "BADCTRL")]
_STATE = mujoco.mjtState
_MIN_WORK = 2000  # Time steps times dofs, for a thread to be worth its start.


class Results(NamedTuple):
    """Each [n, ...]. An env that blows up gets NaN, where MuJoCo would begin again from the reference pose."""

    qpos: Any
    qvel: Any
    act: Any
    cfrc_ext: Any
    actuator_force: Any
    sensordata: Any
    qfrc_constraint: Any
    xpos: Any
    site_xpos: Any


def memory_of(mj: Any) -> int:
    """What `State.act` holds: the activations, and all else that a model with delays or plugins remembers."""
    rest = int(_STATE.mjSTATE_FULLPHYSICS) & ~int(_STATE.mjSTATE_QPOS) & ~int(_STATE.mjSTATE_QVEL)
    return rest if mujoco.mj_stateSize(mj, rest & ~int(_STATE.mjSTATE_TIME)) > mj.na else int(_STATE.mjSTATE_ACT)


def rest_act(mj: Any, key: int | None = None) -> Array:
    """`State.act` of one env, at a keyframe or at the start."""
    data, act = mujoco.MjData(mj), np.zeros(mujoco.mj_stateSize(mj, memory_of(mj)))
    if key is not None:
        mujoco.mj_resetDataKeyframe(mj, data, key)
    mujoco.mj_getState(mj, data, act, memory_of(mj))
    return act


class Batch:
    def __init__(self, mj: Any) -> None:
        self.mj, self._workers = mj, list[_Worker]()

    def sensors(self, state: State, variation: Variation) -> Tensor:
        """[n, nsensordata], without any control."""
        return self.step(state, state.qpos.new_zeros(len(state.qpos), self.mj.nu), 0, variation).sensordata

    @silenced()
    def step(self, state: State, ctrl: Tensor, steps: int, variation: Variation) -> Results:
        mj, envs = self.mj, len(ctrl)
        starts = [tensor.detach().to("cpu", torch.float64).numpy() for tensor in (*state, ctrl)]
        shapes = [[mj.nq], [mj.nv], [state.act.shape[1]], [mj.nbody, 6], [mj.nout], [mj.nsensordata]]
        shapes += [[mj.nv], [mj.nbody, 3], [mj.nsite, 3]]  # In the order of the fields of `Results`.
        results = Results(*(np.full((envs, *shape), np.nan) for shape in shapes))
        threads = max(1, min(allotted_cores(), envs, envs * steps * mj.nv // _MIN_WORK))
        self._workers += [_Worker(mj) for _ in range(threads - len(self._workers))]
        shares = np.array_split(np.arange(envs), threads)
        applied = np.zeros((envs, 1, 1)) if variation.forces is None else variation.forces.detach().cpu().numpy()
        starts.append(applied)
        run = functools.partial(
            _Worker.run, starts=starts, steps=steps, changes=_changes(mj, variation), results=results
        )
        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(run, self._workers, shares))
        return Results(*map(ctrl.new_tensor, results))


class _Worker:
    def __init__(self, mj: Any) -> None:
        self.mj, self.data, self.memory = mj, mujoco.MjData(mj), memory_of(mj)
        self.changed: list[str] = []  # The arrays in which `varied` differs from the model.

    @functools.cached_property
    def varied(self) -> Any:
        varied = copy.copy(self.mj)
        # The compiler's shortcuts would keep a centre of mass in place, and a lone body's inertia as it was.
        varied.body_sameframe[1:] = varied.geom_sameframe[:] = varied.site_sameframe[:] = varied.dof_simplenum[:] = 0
        return varied

    def run(self, envs: Array, starts: list[Array], steps: int, changes: dict[str, Array], results: Results) -> None:
        mj, data, (qpos, qvel, act, ctrl, applied) = self.varied if changes else self.mj, self.data, starts
        for name in self.changed:
            getattr(self.varied, name)[:] = getattr(self.mj, name)
        self.changed, warnings = list(changes), data.warning.number
        for env in envs:
            for name, values in changes.items():
                getattr(mj, name)[:] = values[env]
            data.qpos, data.qvel, data.xfrc_applied = qpos[env], qvel[env], applied[env]
            data.qacc_warmstart[:] = warnings[:] = 0
            mujoco.mj_setState(mj, data, act[env], self.memory)
            for data.ctrl in (controls := np.atleast_2d(ctrl[env])):
                mujoco.mj_step(mj, data, steps // len(controls)) if steps else mujoco.mj_forward(mj, data)
            if warnings[_BLOW_UPS].any():
                continue
            data.xfrc_applied = 0  # Or cfrc_ext would count it as a contact.
            mujoco.mj_rnePostConstraint(mj, data)
            mujoco.mj_getState(mj, data, results.act[env], self.memory)
            for name in "qpos", "qvel", *Results._fields[3:]:
                getattr(results, name)[env] = getattr(data, name)


def softened(mj: Any, solref: Array, time: Any, damping_ratio: Any) -> Array:
    """[..., 2], with those factors. A negative solref is a stiffness and a damping."""
    first, second = np.moveaxis(solref, -1, 0)
    usual = np.maximum(first, 2 * mj.opt.timestep * (not is_disabled(mj, "REFSAFE"))) * time, second * damping_ratio
    direct = first / (time * damping_ratio) ** 2, second / time
    return np.stack(np.broadcast_arrays(*(np.where(first > 0, *each) for each in zip(usual, direct, strict=True))), -1)


def _changes(mj: Any, variation: Variation) -> dict[str, Array]:
    """The model's arrays that differ between the envs, each [n, ...]."""
    given = {field.name: getattr(variation, field.name) for field in fields(variation)}
    given = {name: value.detach().cpu().numpy() for name, value in given.items() if value is not None}
    of_dofs = [name for name in ("armature", "damping", "frictionloss") if name in given]
    changes = {f"dof_{name}": getattr(mj, f"dof_{name}") * given[name] for name in of_dofs}
    on_joints = mj.actuator_trntype <= JOINT_IN_PARENT  # What an actuator gives its joint varies with that joint's own.
    for name in {"armature", "damping"} & given.keys():
        factors = np.where(on_joints, given[name][:, mj.jnt_dofadr[mj.actuator_trnid[:, 0] * on_joints]], 1)
        changes[f"actuator_{name}"] = getattr(mj, f"actuator_{name}") * factors
    if "mass" in given:
        changes["body_mass"] = mj.body_mass * given["mass"]
        changes["body_inertia"] = mj.body_inertia * given["mass"][..., None]
        changes["body_subtreemass"] = carried = changes["body_mass"].copy()
        for body in reversed(range(1, mj.nbody)):
            carried[:, mj.body_parentid[body]] += carried[:, body]
    if "centre_of_mass" in given:
        if given["centre_of_mass"][:, (mj.body_simple > 0) & (mj.body_dofnum > 0)].any():
            raise UserError('MuJoCo cannot move the centre of mass of a body that stands alone; give it simple="false"')
        changes["body_ipos"] = mj.body_ipos + given["centre_of_mass"]
    if "inertia" in given:
        from scipy.spatial.transform import Rotation

        if (mj.body_simple * mj.body_dofnum).any():
            raise UserError('MuJoCo cannot turn the inertia of a body that stands alone; give it simple="false"')
        changes["body_inertia"], axes = np.linalg.eigh(given["inertia"].astype(float))
        turns = Rotation.from_matrix((axes * np.linalg.det(axes)[..., None, None]).reshape(-1, 3, 3))
        changes["body_iquat"] = turns.as_quat(scalar_first=True).reshape(*axes.shape[:2], 4)
    if "invweight" in given:
        changes["dof_invweight0"] = mj.dof_invweight0 * given["invweight"]
    if "contact_time" in given or "contact_damping_ratio" in given:
        both = [np.reshape(given.get(name, 1), (-1, 1)) for name in ("contact_time", "contact_damping_ratio")]
        changes |= {name: softened(mj, getattr(mj, name), *both) for name in ("geom_solref", "pair_solref")}
    if "friction" in given:
        for name in "geom_friction", "pair_friction":
            changes[name] = getattr(mj, name) * given["friction"][:, None, None]
    if "gain" in given or "servo_damping" in given:
        gain, damping = (np.asarray(given.get(name, 1))[..., None] for name in ("gain", "servo_damping"))
        bias = mj.actuator_biasprm * gain * np.where(np.arange(mujoco.mjNBIAS) == 2, damping, 1)
        changes["actuator_gainprm"] = np.broadcast_to(mj.actuator_gainprm * gain, bias.shape)
        changes["actuator_biasprm"] = bias
    return changes

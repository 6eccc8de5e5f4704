"""The same steps in MuJoCo itself, to score a policy there."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench._mujoco_log import silenced
from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.loops import traced_loop
from apg_bench.errors import UserError


class Motion(NamedTuple):
    qpos: Tensor
    qvel: Tensor
    contact_wrenches: Tensor  # [n, body, 6]: MuJoCo's cfrc_ext from the planes, without a gradient.


_Visits = dict[Any, list[tuple[Tensor, Tensor, Tensor]]]  # Each robot -> the qpos, qvel and ctrl of each call.
_visits: ContextVar[_Visits | None] = ContextVar("visits", default=None)


@contextmanager
def _in_mujoco() -> Iterator[_Visits]:
    """Every `Robot` steps in MuJoCo, whichever task holds it."""
    visits: _Visits = {}
    token = _visits.set(visits)
    try:
        with torch.no_grad():
            yield visits
    finally:
        _visits.reset(token)


@silenced()
def simulate_in_mujoco(mj: Any, qpos: Tensor, qvel: Tensor, ctrl: Tensor, steps: int) -> Motion:
    """An env that blows up gets NaN, where MuJoCo would begin again from the reference pose."""
    if traced_loop.get():
        raise UntraceableError("runs in MuJoCo")
    if ctrl.requires_grad:
        raise UserError("env.simulator=mujoco has no gradient; it is for `apg-bench eval`, `render` and algo=ppo")
    data, results = mujoco.MjData(mj), [np.empty((len(qpos), *shape)) for shape in ([mj.nq], [mj.nv], [mj.nbody, 6])]
    for env, start in enumerate(zip(*(tensor.cpu().numpy() for tensor in (qpos, qvel, ctrl)), strict=True)):
        data.qpos, data.qvel, data.ctrl = start
        data.qacc_warmstart[:], data.time = 0, (began := (steps + 1) * mj.opt.timestep)
        mujoco.mj_step(mj, data, steps)
        mujoco.mj_rnePostConstraint(mj, data)
        for result, values in zip(results, (data.qpos, data.qvel, data.cfrc_ext), strict=True):
            result[env] = values if data.time > began else np.nan
    return Motion(*map(qpos.new_tensor, results))

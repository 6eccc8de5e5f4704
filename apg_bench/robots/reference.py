"""The same steps in MuJoCo itself, to score a policy there."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench._physics.forward import State
from apg_bench._physics.variation import Variation
from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.loops import traced_loop
from apg_bench.errors import UserError
from apg_bench.robots._mujoco import Batch, rest_act


class Motion(NamedTuple):
    qpos: Tensor
    qvel: Tensor
    contact_wrenches: Tensor  # [n, body, 6]: MuJoCo's cfrc_ext, without a gradient.


_Visits = dict[Any, list[tuple[Tensor, ...]]]  # Each robot -> the qpos, qvel, act and ctrl of each call.
_visits: ContextVar[_Visits | None] = ContextVar("visits", default=None)
_NO_GRADIENT = "env.simulator=mujoco has no gradient; it is for `apg-bench eval`, `render`, algo=auto, ppo and sac"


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


def _refuse_gradient(ctrl: Tensor, message: str = _NO_GRADIENT) -> None:
    if traced_loop.get():
        raise UntraceableError("runs in MuJoCo")
    if ctrl.requires_grad:
        raise UserError(message)


def simulate_in_mujoco(mj: Any, qpos: Tensor, qvel: Tensor, ctrl: Tensor, steps: int) -> Motion:
    """An env that blows up gets NaN, where MuJoCo would begin again from the reference pose."""
    _refuse_gradient(ctrl)
    act = qpos.new_tensor(rest_act(mj)).expand(len(qpos), -1)
    results = Batch(mj).step(State(qpos, qvel, act), ctrl, steps, Variation())
    return Motion(results.qpos, results.qvel, results.cfrc_ext)

"""The same steps in MuJoCo itself, to score a policy there."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.loops import traced_loop
from apg_bench.errors import UserError
from apg_bench.physics.forward import State
from apg_bench.physics.variation import Variation
from apg_bench.robots.mujoco_batch import Batch, rest_act


class Motion(NamedTuple):
    qpos: Tensor
    qvel: Tensor
    contact_wrenches: Tensor  # [n, body, 6]: MuJoCo's cfrc_ext, without a gradient.


_Visits = dict[Any, list[tuple[Tensor, ...]]]  # Each robot -> the qpos, qvel, act and ctrl of each call.
recorded_visits: ContextVar[_Visits | None] = ContextVar("visits", default=None)
NO_GRADIENT = "env.simulator=mujoco has no gradient; it is for `apg-bench eval`, `render`, algo=auto, ppo and sac"


@contextmanager
def stepping_in_mujoco() -> Iterator[_Visits]:
    """Every `Robot` steps in MuJoCo, whichever task holds it."""
    visits: _Visits = {}
    token = recorded_visits.set(visits)
    try:
        with torch.no_grad():
            yield visits
    finally:
        recorded_visits.reset(token)


def refuse_gradient(ctrl: Tensor, message: str = NO_GRADIENT) -> None:
    if traced_loop.get():
        raise UntraceableError("runs in MuJoCo")
    if ctrl.requires_grad:
        raise UserError(message)


def simulate_in_mujoco(mj: Any, qpos: Tensor, qvel: Tensor, ctrl: Tensor, steps: int) -> Motion:
    """An env that blows up gets NaN, where MuJoCo would begin again from the reference pose."""
    refuse_gradient(ctrl)
    act = qpos.new_tensor(rest_act(mj)).expand(len(qpos), -1)
    results = Batch(mj).step(State(qpos, qvel, act), ctrl, steps, Variation())
    return Motion(results.qpos, results.qvel, results.cfrc_ext)

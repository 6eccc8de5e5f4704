"""The same steps in MuJoCo itself, to score a policy there."""

from typing import Any

import mujoco
import torch
from torch import Tensor

from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.loops import traced_loop
from apg_bench.errors import UserError
from apg_bench.robots.robot import Motion


def simulate_in_mujoco(mj: Any, qpos: Tensor, qvel: Tensor, ctrl: Tensor, steps: int) -> Motion:
    if traced_loop.get():
        raise UntraceableError("runs in MuJoCo")
    if ctrl.requires_grad:
        raise UserError("env.simulator=mujoco has no gradient; it is for `apg-bench eval`, `render` and algo=ppo")
    data, results = mujoco.MjData(mj), []
    for data.qpos, data.qvel, data.ctrl in zip(*(tensor.cpu().numpy() for tensor in (qpos, qvel, ctrl)), strict=True):
        data.qacc_warmstart[:] = 0
        mujoco.mj_step(mj, data, steps)
        mujoco.mj_rnePostConstraint(mj, data)
        results.append([qpos.new_tensor(values) for values in (data.qpos, data.qvel, data.cfrc_ext)])
    return Motion(*(torch.stack(column) for column in zip(*results, strict=True)))

"""Every kernel that runs on CUDA compiles to PTX, which needs no GPU."""

import pytest
import warp as wp
from apg_bench.engines.fused.layout import layout_of
from helpers import ALL_TASKS

from apg_bench import make_task
from apg_bench.agent.network import Architecture
from apg_bench.engines.fused import kernels
from apg_bench.engines.fused.engine import CUDA_TILE
from apg_bench.tasks.warp_task import WarpTask, functions_of


@pytest.mark.parametrize("env", ALL_TASKS)
def test_kernels_compile_to_ptx(env, tmp_path):
    task = make_task(env)
    functions = functions_of(task)
    architecture = Architecture(task.obs_dim, 64, task.action_dim, layer_norm=env == "point_mass_simple")
    layout = layout_of(functions, architecture, CUDA_TILE)
    rollouts = kernels.rollout_kernel(layout), kernels.gradient_kernel(layout)
    taped = task.kernels if isinstance(task, WarpTask) else ()
    for index, kernel in enumerate([kernels.pack_kernel(layout.network), *rollouts, *taped]):
        wp.compile_aot_module(kernel.module, arch=80, module_dir=tmp_path / str(index), use_ptx=True)
        (ptx,) = (tmp_path / str(index)).glob("*.ptx")
        assert f".entry {kernel.key}" in ptx.read_text()

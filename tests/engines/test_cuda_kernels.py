"""Every kernel that runs on CUDA compiles to PTX, which needs no GPU."""

import pytest
import torch
import warp as wp
from helpers import ALL_TASKS, ROOT, assert_compiles_to_ptx, config

from apg_bench import UserError, make_task
from apg_bench.algos.state import architecture_of
from apg_bench.compiler.cuda import kernel_of
from apg_bench.engines import selection
from apg_bench.engines.programs import programs_of


@pytest.mark.parametrize("env", [*ALL_TASKS, "hopper"])
def test_a_tasks_kernels_compile_to_ptx(env, tmp_path):
    programs = programs_of(make_task(env))
    step = programs.step.program
    assert_compiles_to_ptx(
        [kernel_of(step, False), kernel_of(step, True), kernel_of(programs.observe.program, False)], tmp_path
    )


def test_a_warp_tasks_kernels_compile_to_ptx(tmp_path):
    assert_compiles_to_ptx(make_task("unicycle", config_dir=ROOT / "examples").kernels, tmp_path)


def test_a_gpu_that_only_pytorch_sees(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(wp, "get_cuda_device_count", lambda: 0)
    assert selection.usable_device(config("device=auto", "num_envs=512")).type == "cpu"
    task, gpu = make_task("push_t"), torch.device("cuda", 0)
    engine = selection.make_engine(config(), task, architecture_of(config(), task), gpu)
    assert engine.name == "torch" and "Warp cannot use" in engine.remark
    with pytest.raises(UserError, match="driver R580"):
        selection.make_engine(config("engine=compiled"), task, architecture_of(config(), task), gpu)

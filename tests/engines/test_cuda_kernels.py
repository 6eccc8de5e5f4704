"""What can be known of the GPU's kernels without a GPU."""

import logging
import os
import re
import shutil
import subprocess
import sys

import pytest
import torch
import warp as wp
from helpers import ALL_TASKS, CPU, ROOT, USER_DIR, assert_compiles_to_ptx, config

from apg_bench import make_task
from apg_bench.algos.state import architecture_of
from apg_bench.compiler import cuda, nvrtc
from apg_bench.compiler.compiled import disagreement
from apg_bench.engines import selection
from apg_bench.engines.programs import Stepping, programs_of
from apg_bench.jobs.slurm import warn_of_idle_gpus


@pytest.mark.parametrize("env", [*ALL_TASKS, "hopper"])
def test_a_tasks_kernels_compile_with_nvrtc_and_match_pytorch_on_this_cpu(env, cli):
    done = cli("check", "--cuda", "sm_90", f"env={env}")
    assert done.code == 0, done.out
    assert len(re.findall(r"compiles in [\d.]+ s, takes \d+ registers, and spills [\d,]+ bytes", done.out)) == 3
    task = make_task(env)
    assert not disagreement(cuda.CudaProgram(programs_of(task).step.program, CPU), Stepping(task).samples, True)


@pytest.mark.parametrize(
    ("task", "cause"),
    [
        ("env=gym env.id=Pendulum-v1", "black box"),
        ("env=hopper env.simulator=mujoco", "stepped by MuJoCo"),
        ("dtype=float64", "float64"),
    ],
)
def test_check_names_what_keeps_a_task_off_the_gpu(task, cause, cli):
    done = cli("check", "--cuda", "sm_90", *task.split())
    assert done.code == 1 and cause in done.out


def test_a_gpu_that_is_too_old_is_named_and_one_that_is_too_new_gets_ptx(cli):
    done = cli("check", "--cuda", "sm_35")
    assert done.code == 2 and "not for sm_35" in done.err
    assert b".entry kernel" in nvrtc.compile_for(990, 'extern "C" __global__ void kernel() {}').code


def test_division_is_exact():
    """With a reciprocal, 41 // 41 is 0. The same source on a CPU would not show it."""
    assert b"div.rn" in nvrtc.compile_for(990, 'extern "C" __global__ void kernel(float* x) { x[0] /= x[1]; }').code


def test_a_kernel_is_compiled_once(monkeypatch, tmp_path):
    monkeypatch.setenv("WARP_CACHE_PATH", str(tmp_path))
    first = nvrtc.compile_for(80, source := 'extern "C" __global__ void kernel(float* x) { *x = 1; }')
    assert first.code.startswith(b"\x7fELF") and nvrtc.compile_for(90, source).code != first.code
    monkeypatch.setattr(nvrtc, "_compile", None)
    assert nvrtc.compile_for(80, source) == first


def test_a_warp_tasks_kernels_and_the_released_one_compile_to_ptx(tmp_path):
    step = programs_of(make_task("push_t")).step.program
    released = [cuda.kernel_of(step, False), cuda.kernel_of(step, True, True)]
    assert_compiles_to_ptx([*make_task("unicycle", config_dir=ROOT / "examples").kernels, *released], tmp_path)


def test_a_warp_task_stays_on_the_cpu_beside_a_gpu_that_only_pytorch_sees(monkeypatch, caplog):
    monkeypatch.setattr(wp, "get_cuda_device_count", lambda: 0)
    task, settings = make_task("unicycle", config_dir=ROOT / "examples"), config("device=auto")
    engine = selection.make_engine(settings, task, architecture_of(settings, task), torch.device("cuda", 0))
    assert engine.device == CPU and "Warp cannot use" in caplog.text


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("device=cpu", "device=cpu"),
        ("num_envs=128", "at least 512 envs"),
        ("num_envs=512", "so cheap a step"),
        ("num_envs=512 env=hopper env.simulator=mujoco algo=ppo", "stepped by MuJoCo"),
        ("device=cuda env=gym env.id=Pendulum-v1 algo=ppo", "black box"),
        ("num_envs=512 launcher.gpus=0", None),
        ("num_envs=512 device=cuda", None),
        ("num_envs=4096 env=hopper", None),
    ],
)
def test_slurm_warns_of_a_gpu_that_a_job_would_not_use(overrides, cause, caplog):
    job = config("launcher=slurm", "device=auto", "total_steps=1e7", *overrides.split(), config_dir=USER_DIR)
    with caplog.at_level(logging.WARNING):
        warn_of_idle_gpus([job, job], job.launcher)
    assert (cause in caplog.text and "2 jobs" in caplog.text) if cause else not caplog.text


# The driver's functions that a launch needs. A launch writes down how it was called.
DRIVER = """
#include <string.h>
static int depth;
int cuInit(unsigned flags) { return 0; }
int cuDriverGetVersion(int* version) { *version = 13000; return 0; }
int cuDeviceGet(int* device, int index) { *device = index; return 0; }
int cuDevicePrimaryCtxRetain(void** context, int device) { *context = (void*)7; return 0; }
int cuCtxPushCurrent_v2(void* context) { ++depth; return context != (void*)7; }
int cuCtxPopCurrent_v2(void** context) { --depth; return 0; }
int cuModuleLoadData(void** module, const char* image) { *module = (void*)8; return memcmp(image + 1, "ELF", 3) != 0; }
int cuModuleGetFunction(void** function, void* module, const char* name) {
    *function = (void*)9;
    return module != (void*)8 || strcmp(name, "kernel");
}
int cuLaunchKernel(void* function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                   unsigned shared, void* stream, void** given, void** extra) {
    const float seen[] = {gx, gy * gz, bx, by * bz, (long)stream, depth, *(int*)given[0], **(float**)given[2]};
    memcpy(*(float**)given[1], seen, sizeof seen);
    return function != (void*)9 || extra ? 1 : gx ? 0 : 701;
}
void* dlopen(const char*, int), *dlsym(void*, const char*);
int cuGetProcAddress_v2(const char* name, void** found, int version, unsigned long flags, int* status) {
    char later[200];
    void* own = dlopen("libcuda.so.1", 2);
    if (!(*found = dlsym(own, name))) *found = dlsym(own, strcat(strcpy(later, name), "_v2"));
    return 0;
}
"""
LAUNCH = """
import types, pytest, torch
from apg_bench.compiler.driver import Kernel
torch.cuda.get_device_capability = lambda device: (9, 0)
torch.cuda.current_stream = lambda device: types.SimpleNamespace(cuda_stream=4096)
kernel, seen = Kernel('extern "C" __global__ void kernel() {}', torch.device("cuda", 0)), torch.zeros(8)
for _ in range(2):
    kernel(3, 32, 70, seen, torch.tensor([1.5]))
assert seen.tolist() == [3, 1, 32, 1, 4096, 1, 70, 1.5], seen
with pytest.raises(RuntimeError, match="cuLaunchKernel gave CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"):
    kernel(0, 32, 70, seen, seen)
"""


@pytest.mark.skipif(
    not shutil.which("cc") or torch.cuda.is_available(), reason="needs a C compiler, and no real driver"
)
def test_a_launch_reaches_the_driver_with_its_arguments_stream_and_context(tmp_path):
    nvrtc.compile_for(90, 'extern "C" __global__ void kernel() {}')  # Beside a driver, NVRTC would call it too.
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", "libcuda.so.1"], input=DRIVER.encode(), check=True)
    env = os.environ | {"LD_LIBRARY_PATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", LAUNCH], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

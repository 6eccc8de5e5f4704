"""What this machine allows, and whether a config fits it."""

import contextlib
import ctypes
import math
import os
from pathlib import Path

import psutil

from apg_bench.config import components
from apg_bench.config.schema import Config
from apg_bench.config.tasks import FrankaReachSettings
from apg_bench.errors import UserError
from apg_bench.robots.urdf import load_arm

MAX_FUSED_WIDTH = 512  # A kernel keeps its layers on the stack.
EVAL_BATCH = 1024
GIB = 2**30


def allotted_cores() -> int:
    """The least that the CPU affinity, a container's quota, SLURM and OMP_NUM_THREADS allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for name in "SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS":
        with contextlib.suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]))
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(math.ceil(quota / period))
    return max(1, min(limits))


def usable_memory() -> int:
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_runnable(config: Config) -> None:
    """Refuse what would fail later: missing files, envs, engines, GPUs or memory."""
    task, remote = config.task_settings, config.launcher.name == "slurm"
    if isinstance(task, FrankaReachSettings):
        load_arm(task.urdf, task.tool_link)
    if not task.differentiable:
        components.build(config.env, "env").make().close()
    if config.engine == "fused" and (obstacle := why_not_fused(config)):
        raise UserError(f"engine=fused: {obstacle}")
    if config.device.startswith("cuda") and remote and config.launcher.gpus == 0:
        raise UserError(f"device={config.device}: launcher.gpus=0 asks for no GPU")
    if not remote:
        check_device(config.device)
    _check_memory(config, config.launcher.mem_gb * GIB if remote else usable_memory())


def why_not_fused(config: Config) -> str | None:
    task = config.task_settings
    if not task.differentiable:
        return f"env={config.env['name']} is a black box"
    # A user's task is its own settings. Every built-in one has a Warp step.
    if hasattr(task, "warp_step") and task.warp_step() is None:
        return f"env={config.env['name']} does not offer its step in Warp"
    if config.dtype != "float32":
        return f"the fused engine is float32, and dtype={config.dtype}"
    if config.network.width > MAX_FUSED_WIDTH:
        return f"network.width={config.network.width} is above the fused engine's {MAX_FUSED_WIDTH}"
    return None


def check_device(device: str) -> None:
    if device.startswith("cuda") and int(device.partition(":")[2] or 0) >= (count := _gpu_count()):
        raise UserError(f"device={device}: this machine has {count or 'no'} usable GPUs; use device=cpu")


def _gpu_count() -> int:
    try:
        ctypes.CDLL("libcuda.so.1")  # Without a driver, the answer needs no PyTorch.
    except OSError:
        return 0
    import torch

    return torch.cuda.device_count()


def _check_memory(config: Config, available: int) -> None:
    """The estimates are on the low side, so that nothing that would fit is refused."""
    width, horizon, steps = config.network.width, config.task_settings.horizon, config.budget.rollout_steps
    episodes = max(config.eval.episodes, config.eval.curve_episodes)
    length = next((f"algo.{key}" for key in ("rollout_steps", "window") if config.algo.get(key)), "env.horizon")
    needs = {
        f"network.width={width}": 32 * width**2,
        f"num_envs={config.num_envs} with {length}={steps}": config.num_envs * steps * (8 * width + 200),
        f"eval.episodes or eval.curve_episodes={episodes}": 32 * episodes,
        f"env.horizon={horizon}": min(episodes, EVAL_BATCH) * horizon * 60 * config.task_settings.differentiable,
    }
    for key in "algo", "bootstrap":
        epochs = getattr(config, key).get("epochs", 0)
        needs[f"{key}.epochs={epochs}"] = 16 * epochs * config.num_envs * steps
    for cause, size in needs.items():
        if size > available:
            limit = "launcher.mem_gb allows" if config.launcher.name == "slurm" else "this machine has"
            raise UserError(f"{cause} needs {size / GIB:,.0f} GiB of memory, and {limit} {available / GIB:.0f}")

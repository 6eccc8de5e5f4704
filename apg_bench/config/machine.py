"""What this machine allows, and whether a config fits it."""

import contextlib
import ctypes
import itertools
import math
import os
from pathlib import Path

import psutil

from apg_bench.activity import doing
from apg_bench.config import components
from apg_bench.config.schema import Config
from apg_bench.errors import UserError
from apg_bench.released import moved_from

__getattr__ = moved_from(__name__)
EVAL_BATCH = 1024  # The most episodes that an evaluation plays at once.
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


@doing("Loading the task")
def check_runnable(config: Config) -> None:
    """Refuse what would fail later: missing files, envs, engines, GPUs or memory."""
    task, remote = config.task_settings, config.launcher.name == "slurm"
    task.verify()
    if config.algo_settings.needs_continuous_actions and getattr(task, "discrete", False):
        algo, env = config.algo["name"], config.env["id"]
        raise UserError(f"algo={algo} needs continuous actions, and env.id={env} has discrete ones; use algo=ppo")
    if config.network._target_:
        components.find(config.network._target_, "network")
    if obstacle := {"fused": why_not_fused, "compiled": why_not_compiled}.get(config.engine, lambda _: None)(config):
        raise UserError(f"engine={config.engine}: {obstacle}")
    if config.device.startswith("cuda") and remote and config.launcher.gpus == 0 and not config.launcher.has_own_gpus:
        raise UserError(f"device={config.device}: launcher.gpus=0 asks for no GPU")
    if not remote:
        check_device(config.device)
    if not (remote and config.launcher.has_own_memory):
        _check_memory(config, config.launcher.mem_gb * GIB if remote else usable_memory())


def why_not_compiled(config: Config) -> str | None:
    """What the config alone rules out. Whether the task can be traced shows only when that is tried."""
    if not config.task_settings.differentiable:
        return f"env={config.env['name']} is a black box"
    if config.dtype != "float32":
        return f"the fused engine is float32, as is the compiled one, and dtype={config.dtype}"
    return None


def why_not_fused(config: Config) -> str | None:
    if config.network._target_:
        return f"network._target_={config.network._target_} needs autograd, which engine=compiled has"
    return why_not_compiled(config)


def check_device(device: str) -> None:
    if device.startswith("cuda") and int(device.partition(":")[2] or 0) >= (count := gpu_count()):
        raise UserError(f"device={device}: this machine has {count or 'no'} usable GPUs; use device=cpu")


def gpu_count() -> int:
    try:
        ctypes.CDLL("libcuda.so.1")  # Without a driver, the answer needs no PyTorch.
    except OSError:
        return 0
    import torch

    return torch.cuda.device_count()


def _check_memory(config: Config, available: int) -> None:
    """The estimates are on the low side, so that nothing that would fit is refused."""
    network, horizon, steps = config.network, config.task_settings.step_limit, config.budget.rollout_steps
    width = max(network.actor_widths, default=1)
    episodes = max(config.eval.episodes, config.eval.curve_episodes)
    length = next((f"algo.{key}" for key in ("rollout_steps", "window") if config.algo.get(key)), "env.horizon")
    actor = f"network.hidden={network.hidden}" if network.hidden else f"network.width={width}"
    needs = {
        actor: _weight_bytes(network.actor_widths),
        f"network.critic_hidden={network.critic_hidden}": _weight_bytes(network.critic_widths),
        f"num_envs={config.num_envs} with {length}={steps}": config.num_envs * steps * (8 * width + 200),
        f"eval.episodes or eval.curve_episodes={episodes}": 32 * episodes,
        f"env.horizon={horizon}": min(episodes, EVAL_BATCH) * horizon * 60 * config.task_settings.differentiable,
    }
    for key in "algo", "bootstrap":
        epochs = getattr(config, key).get("epochs", 0)
        needs[f"{key}.epochs={epochs}"] = 16 * epochs * config.num_envs * steps
    algo = config.algo
    if algo["_target_"].startswith("apg_bench."):  # A user's keys may mean anything.
        batches = {key: algo[key] for key in ("batch", "model_batch", "model_steps") if key in algo}
        needs[" with ".join(f"algo.{key}={size}" for key, size in batches.items())] = 16 * math.prod(batches.values())
        needs[f"algo.hidden={algo.get('hidden')}"] = _weight_bytes(tuple(algo.get("hidden", ())))
    for cause, size in needs.items():
        if size > available:
            limit = "launcher.mem_gb allows" if config.launcher.name == "slurm" else "this machine has"
            raise UserError(f"{cause} needs {size / GIB:,.0f} GiB of memory, and {limit} {available / GIB:.0f}")


def _weight_bytes(widths: tuple[int, ...]) -> int:
    return 32 * sum(before * after for before, after in itertools.pairwise((1, *widths)))

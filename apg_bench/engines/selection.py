"""What `engine=auto`, `device=auto` and `threads=auto` choose."""

import logging
import sys
from typing import Any

import torch

from apg_bench.agent.network import Architecture
from apg_bench.compiler.graph import UntraceableError
from apg_bench.config.machine import allotted_cores, check_device, why_not_compiled, why_not_fused
from apg_bench.config.schema import MIN_ENVS_FOR_CUDA as MIN_ENVS_FOR_CUDA
from apg_bench.config.schema import Config
from apg_bench.engines.autograd import TorchEngine
from apg_bench.engines.base import MIN_STEPS_A_THREAD, Engine
from apg_bench.engines.compiled import CompiledEngine
from apg_bench.engines.devices import CPU
from apg_bench.engines.fused.engine import FusedEngine
from apg_bench.engines.gpu import CpuOnlyError, programs_for_gpu
from apg_bench.engines.programs import TaskPrograms, programs_of
from apg_bench.errors import UserError
from apg_bench.tasks.base import Task, offered_in_warp

_HOST_SECONDS = 6e-4  # A guess at the least that a GPU needs for a step and its reverse.
_OPERATION_SECONDS = 2e-10  # For one operation of a step, timed on one AVX2 core.
_WEIGHT_SECONDS = 1e-10  # For one weight of a network, forwards and back.
log = logging.getLogger(__name__)
OLD_GPU = "PyTorch sees a GPU that Warp cannot use: Warp needs driver R580 and compute capability 7.5, or newer"


def choose_device(config: Config) -> torch.device:
    if config.device != "auto":
        check_device(config.device)
        return torch.device("cuda:0" if config.device == "cuda" else config.device)
    return torch.device("cuda", 0) if config.may_choose_gpu and torch.cuda.is_available() else torch.device("cpu")


def usable_device(config: Config) -> torch.device:
    """The device to try. `make_engine` may still take the CPU, once it has seen the task."""
    return choose_device(config)


def choose_threads(config: Config, step_cost: int = 1) -> int:
    if config.threads != "auto":
        return config.threads
    busy = config.num_envs * config.budget.rollout_steps * step_cost // MIN_STEPS_A_THREAD
    return max(1, min(allotted_cores(), busy))


def make_engine(config: Config, task: Any, architecture: Architecture, device: torch.device) -> Engine:
    """Under `device=auto`, the engine may be on the CPU although `device` is a GPU. Its `remark` then says why."""
    if not task.differentiable:
        from apg_bench.engines.black_box import GymEngine

        return GymEngine(task, device)
    if config.engine == "torch":
        return _torch_engine(config, task.oracle(), device)
    obstacle = why_not_compiled(config)
    if not obstacle and device.type != "cpu" and offered_in_warp(task):
        obstacle = "on a GPU, a step that is written in Warp runs through the tape"
    if not obstacle:
        try:
            return _compiled_engine(config, task, architecture, device)
        except UntraceableError as error:
            obstacle = f"{type(task).__name__} {error}"
    if config.engine != "auto":
        raise UserError(f"engine={config.engine}: {obstacle}")
    engine = _torch_engine(config, task, device)
    engine.remark = obstacle
    return engine


def _torch_engine(config: Config, task: Task, device: torch.device) -> Engine:
    if config.device == "auto" and device.type != "cpu" and (problem := _why_torch_stays(task, device)):
        log.warning("Warning: device=auto stays on the CPU, because %s.", problem)
        device = CPU
    return TorchEngine(task, device, getattr(torch, config.dtype))


def _why_torch_stays(task: Task, device: torch.device) -> str | None:
    if not task.has_gradients():
        return "MuJoCo steps the task"
    if "warp" not in sys.modules:  # A task that calls Warp has imported it.
        return None
    from apg_bench.bridge.launch import warp_can_use

    return None if warp_can_use(device) else OLD_GPU


def _compiled_engine(config: Config, task: Task, architecture: Architecture, device: torch.device) -> Engine:
    programs = programs_of(task, config.algo_settings.differentiates)
    threads = choose_threads(config, programs.step_cost)
    if device.type != "cpu" and (engine := _on_gpu(config, task, architecture, device, programs, threads)):
        return engine
    if config.engine == "compiled" or why_not_fused(config):
        engine = CompiledEngine(task, CPU, programs)
        engine.remark = None if config.engine == "compiled" else why_not_fused(config)
        return engine
    return FusedEngine(task, architecture, CPU, threads, programs)


def _on_gpu(
    config: Config, task: Task, architecture: Architecture, device: torch.device, programs: TaskPrograms, threads: int
) -> Engine | None:
    """None where `device=auto` had better take the CPU."""
    if _is_quicker_on_cpu(config, architecture, programs, threads):
        log.info("device=auto stays on the CPU, where a step this cheap is quicker than on a GPU.")
        return None
    engine = CompiledEngine(task, device, programs)
    if not (problem := engine.problem_on_device(config.algo_settings.differentiates)):
        return engine
    if config.device != "auto":
        raise UserError(f"device={config.device}: the compiled step {problem}; use device=cpu, or engine=torch")
    log.warning("Warning: device=auto takes the CPU, because on %s the compiled step %s.", device, problem)
    return None


def why_gpu_idles(config: Config, task: Any, architecture: Architecture, cores: int) -> str | None:
    """Why a job that `device` sends to a GPU would not use it, if so. No GPU is needed to find out."""
    try:
        programs = programs_for_gpu(task, config.algo_settings.differentiates)
    except CpuOnlyError as error:
        is_in_pytorch = isinstance(error.__cause__, UntraceableError)  # A GPU can still run it, uncompiled.
        return None if is_in_pytorch else f"env={config.env['name']} {error}"
    if _is_quicker_on_cpu(config, architecture, programs, cores if config.threads == "auto" else config.threads):
        return f"device=auto takes the CPU for so cheap a step as that of env={config.env['name']}"
    return None


def _is_quicker_on_cpu(config: Config, architecture: Architecture, programs: TaskPrograms, threads: int) -> bool:
    may_be_fused = config.device == "auto" and config.engine in ("auto", "fused") and not why_not_fused(config)
    return may_be_fused and _fused_seconds(config, architecture, programs) < threads * _HOST_SECONDS


def _fused_seconds(config: Config, architecture: Architecture, programs: TaskPrograms) -> float:
    """One core's time for a step of all envs and its learning. It is estimated, so a resumed run chooses the same."""
    passes = 1 + 2 * config.algo.get("epochs", 0)  # Each forwards and back: the actor's, then also the critic's.
    weights = sum(architecture.sizes)
    return config.num_envs * (programs.step.program.work * _OPERATION_SECONDS + passes * weights * _WEIGHT_SECONDS)

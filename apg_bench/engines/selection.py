"""What `engine=auto`, `device=auto` and `threads=auto` choose."""

from typing import Any

import torch

from apg_bench.agent.network import Architecture
from apg_bench.config.machine import allotted_cores, check_device, why_not_fused
from apg_bench.config.schema import Config
from apg_bench.engines.base import MIN_STEPS_A_THREAD, Engine

MIN_ENVS_FOR_CUDA = 512


def choose_device(config: Config) -> torch.device:
    if config.device == "auto":
        worthwhile = config.num_envs >= MIN_ENVS_FOR_CUDA and config.task_settings.differentiable
        return torch.device("cuda", 0) if worthwhile and torch.cuda.is_available() else torch.device("cpu")
    check_device(config.device)
    return torch.device("cuda:0" if config.device == "cuda" else config.device)


def choose_threads(config: Config) -> int:
    if config.threads != "auto":
        return config.threads
    return max(1, min(allotted_cores(), config.num_envs * config.budget.rollout_steps // MIN_STEPS_A_THREAD))


def make_engine(config: Config, task: Any, architecture: Architecture, device: torch.device) -> Engine:
    if not task.differentiable:
        from apg_bench.engines.black_box import GymEngine

        return GymEngine(task, device)
    if config.engine == "torch" or why_not_fused(config):
        from apg_bench.engines.autograd import TorchEngine

        return TorchEngine(task, device, getattr(torch, config.dtype))
    from apg_bench.engines.fused.engine import FusedEngine

    return FusedEngine(task, architecture, device, choose_threads(config))

"""Constants that the package no longer reads."""

from torch import Tensor

CPU_TILE = 4
CUDA_TILE = 1
MAX_FUSED_WIDTH = 512
Struct = tuple[Tensor, ...]
UNUSED_BY_PPO = {"seg", "segment", "bootstrap", "equalize_grad_steps", "ppo_batch"}
LIGHT = ("apg_bench.config.", "apg_bench.errors.", "apg_bench.paths.")

"""Robots from model files: `Robot` steps one in the twin or in MuJoCo. The twin's equations are in `physics`."""

import importlib
from typing import Any

from apg_bench.processor import require_avx

require_avx("MuJoCo")


def __getattr__(name: str) -> Any:
    if name not in ("Robot", "State", "Variation", "Readings", "Outcome"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("apg_bench.robots.robot"), name)  # It imports PyTorch and MuJoCo.

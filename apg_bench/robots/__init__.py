"""Robots from model files: MuJoCo's dynamics in PyTorch, a file a stage, and one arm's kinematics from a URDF."""

from typing import Any

from apg_bench._processor import require_avx

require_avx("MuJoCo")


def __getattr__(name: str) -> Any:
    if name != "Robot":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from apg_bench.robots.robot import Robot  # It imports PyTorch and MuJoCo.

    return Robot

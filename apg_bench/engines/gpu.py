"""What keeps a task's compiled step off a GPU. It needs no GPU to find out."""

from typing import Any

from apg_bench.compiler.graph import UntraceableError
from apg_bench.engines.programs import TaskPrograms, programs_of


class CpuOnlyError(Exception):
    """Its message is a phrase that follows the task's name."""


def programs_for_gpu(task: Any, gradients: bool = True) -> TaskPrograms:
    if not task.differentiable:
        raise CpuOnlyError("is a black box, whose envs step on the CPU")
    if not task.has_gradients():
        raise CpuOnlyError("is stepped by MuJoCo, on the CPU")
    try:
        programs = programs_of(task, gradients)
    except UntraceableError as error:
        raise CpuOnlyError(f"does not compile, because it {error}") from error
    if reason := programs.needs_cpu:
        raise CpuOnlyError(reason)
    return programs

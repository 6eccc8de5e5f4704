"""`apg-bench check --cuda`: a task's kernels, compiled for a GPU that need not be at hand."""

from collections.abc import Iterator
from typing import Any

from apg_bench.activity import doing
from apg_bench.compiler import nvrtc
from apg_bench.compiler.cuda import source_of
from apg_bench.engines.gpu import programs_for_gpu
from apg_bench.tasks.base import offered_in_warp


def describe_kernels(task: Any, capability: int) -> Iterator[str]:
    """Lines to print. It raises CpuOnlyError if something keeps the task on the CPU."""
    if task.differentiable and offered_in_warp(task):
        yield "Its step is written in Warp, which compiles it on the GPU's own machine. It runs on the torch engine."
        return
    programs = programs_for_gpu(task)
    step = programs.step.program
    kernels = {"step": (step, "forward"), "reverse pass": (step, "backward")}
    kernels["observation"] = programs.observe.program, "forward"
    seconds = 0.0
    for name, (program, direction) in kernels.items():
        with doing(f"Compiling the {name} for sm_{capability}"):
            image = nvrtc.compile_for(capability, source_of(program, direction))
        seconds += image.seconds
        yield f"ok    the {name} {image}"
    yield f"NVRTC {nvrtc.version()} took {seconds:.1f} s on one core. Runs with the same NVRTC find them in the cache."
    yield f"The reverse pass keeps {4 * step.tape_size:,} bytes for each step of each env."
    if capability not in nvrtc.capabilities():
        yield f"This NVRTC does not know sm_{capability}. It made PTX, which the GPU's driver compiles at the start."

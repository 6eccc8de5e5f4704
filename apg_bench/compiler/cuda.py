"""A program as CUDA kernels, with one thread an env. The same source also runs on a CPU, for the tests."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from apg_bench.compiler import driver
from apg_bench.compiler.program import Program
from apg_bench.kernels import toolchain
from apg_bench.released import moved_from

__getattr__ = moved_from(__name__)
BLOCK = 32  # Threads. With 256, a thousand envs would occupy four of a GPU's hundred multiprocessors.
Launch = Callable[..., None]  # (blocks, threads, envs, *tensors)


class CudaProgram:
    """It takes and returns [env, number]."""

    keeps_tape = True  # If false, the reverse pass runs the forward kernel again, which saves memory.

    def __init__(self, program: Program, device: Any) -> None:
        self.program, self.device, self.constants = program, torch.device(device), program.constants.to(device)
        self._kernels: dict[str, Launch] = {}

    def load(self, *directions: str) -> None:
        """Compile these kernels side by side, and not each at its first launch."""
        with ThreadPoolExecutor() as pool:
            sources = (source_of(self.program, direction) for direction in directions)
            loaded = pool.map(functools.partial(load_kernel, device=self.device), sources)
            self._kernels.update(zip(directions, loaded, strict=True))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.forward_with_tape(inputs)[0]

    def forward_with_tape(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        tape = self._slots(len(inputs), self.program.tape_size)
        return self._run("forward", inputs, inputs, tape, self.program.sizes[1]), tape

    def backward(self, inputs: Tensor, d_outputs: Tensor, tape: Tensor | None = None) -> Tensor:
        tape = self.forward_with_tape(inputs)[1] if tape is None else tape
        return self._run("backward", inputs, d_outputs, tape, self.program.sizes[2])

    def _run(self, direction: str, inputs: Tensor, d_outputs: Tensor, tape: Tensor, size: int) -> Tensor:
        if direction not in self._kernels:
            self.load(direction)
        envs = len(inputs)
        results, frame = self.constants.new_empty(envs, size), self._slots(envs, self.program.frame_size)
        given = (tensor.to(self.constants).contiguous() for tensor in (inputs, d_outputs))
        if envs:
            self._kernels[direction](len(tape), BLOCK, envs, self.constants, *given, results, tape, frame)
        return results

    def _slots(self, envs: int, size: int) -> Tensor:
        """[block, slot, thread], as slots.h reads it."""
        return self.constants.new_empty(-(-envs // BLOCK), size, BLOCK)


def source_of(program: Program, direction: str) -> str:
    """The CUDA source of the "forward" or the "backward" kernel."""
    inputs, outputs, d_inputs, d_outputs = program.sizes
    natives = (f"namespace native{number} {{\n{each.source()}}}\n" for number, each in enumerate(program.natives))
    return f"""constexpr int BLOCK = {BLOCK};
{header("scalar.h")}{header("slots.h")}{"".join(natives)}{getattr(program, direction)}
extern "C" __global__ void __launch_bounds__(BLOCK, 1)
kernel(int envs, const float* constants, const float* in, const float* d_out, float* out, float* tape, float* frame) {{
    const long long env = blockIdx.x * BLOCK + threadIdx.x;
    if (env >= envs) return;
    {direction}(constants, in + env * {inputs}, d_out + env * {d_outputs * (direction == "backward")},
        out + env * {outputs if direction == "forward" else d_inputs}, own_slots(tape, {program.tape_size}),
        own_slots(frame, {program.frame_size}));
}}
"""


def load_kernel(source: str, device: torch.device) -> Launch:
    return driver.Kernel(source, device) if device.type == "cuda" else _on_cpu(source)


def _on_cpu(source: str) -> Launch:
    """It runs the threads one after another."""
    (module,) = toolchain.load([header("cuda_on_cpu.h") + source], None, 1)
    launch = ctypes.CFUNCTYPE(None, *[ctypes.c_int] * 3, *[ctypes.c_void_p] * 6)(module.address("launch"))
    return lambda blocks, threads, envs, *tensors: launch(blocks, threads, envs, *(each.data_ptr() for each in tensors))


def header(name: str) -> str:
    return Path(__file__).with_name(name).read_text()

"""A program as Warp kernels with one thread an env. They are for CUDA, and also run on a CPU."""

import functools
from pathlib import Path
from typing import Any

import warp as wp
from torch import Tensor

from apg_bench.bridge.launch import Launcher
from apg_bench.compiler.program import Program

BLOCK = 32  # Threads. With Warp's 256, a thousand envs would occupy four of a GPU's hundred multiprocessors.
_MAX_LOCAL = 1024  # Floats of tape and frame in a thread's own memory: under 1 GB over all of an A100's threads.
Numbers = wp.array2d[float]


class CudaProgram:
    """It takes and returns [env, number]. Its kernels see the transpose, so that a warp's loads coalesce."""

    def __init__(self, program: Program, device: Any) -> None:
        self.program, self.device, self.constants = program, device, program.constants.to(device)
        slots = program.tape_size + program.frame_size
        self._spare_rows = slots if slots > _MAX_LOCAL else 0

    def forward(self, inputs: Tensor) -> Tensor:
        columns = inputs.T.contiguous()
        return self._run(self._forward, columns, columns, self.program.sizes[1])

    def backward(self, inputs: Tensor, d_outputs: Tensor) -> Tensor:
        return self._run(self._backward, inputs.T.contiguous(), d_outputs.T.contiguous(), self.program.sizes[2])

    def _run(self, launch: Launcher, given: Tensor, cotangents: Tensor, size: int) -> Tensor:
        results = given.new_empty(size + self._spare_rows, given.shape[1])
        launch(given.shape[1], self.constants, given, cotangents, results)
        return results[:size].T.clone() if self._spare_rows else results.T

    @functools.cached_property
    def _forward(self) -> Launcher:
        return Launcher(kernel_of(self.program, False, bool(self._spare_rows)), self.device, BLOCK)

    @functools.cached_property
    def _backward(self) -> Launcher:
        return Launcher(kernel_of(self.program, True, bool(self._spare_rows)), self.device, BLOCK)


def kernel_of(program: Program, backward: bool, has_spare_rows: bool = False) -> wp.Kernel:
    """The backward kernel runs the forward pass again, so the tape never leaves its thread.

    With `has_spare_rows`, the results are followed by a row for each number of the tape and the frame.
    """
    inputs, outputs, d_inputs, d_outputs = program.sizes
    natives = (f"namespace native{number} {{\n{each.source()}}}\n" for number, each in enumerate(program.natives))
    code = (
        Path(__file__).with_name("scalar.h").read_text()
        + "".join(natives)
        + program.forward
        + program.backward * backward
    )
    preamble, tape = f"namespace apg {{\n{code}}}\n", f"float tape[{program.tape_size + 1}]"
    if has_spare_rows:
        preamble = f"#define TAPE_ROWS {program.tape_size}\n{preamble}"
        tape = f"apg::Slots tape{{&wp::index(results, {d_inputs if backward else outputs}, env), results.shape[1]}}"
    ending = f"""
        float d_out[{d_outputs + 1}], d_in[{d_inputs + 1}];
        for (int i = 0; i < {d_outputs}; ++i) d_out[i] = wp::index(cotangents, i, env);
        apg::backward(constants.data, in, d_out, d_in, tape, 1);
        for (int i = 0; i < {d_inputs}; ++i) wp::index(results, i, env) = d_in[i];
    """

    @wp.func_native(f"""
        // {program.digest}
        float in[{inputs}], out[{outputs}];
        {tape};
        for (int i = 0; i < {inputs}; ++i) in[i] = wp::index(given, i, env);
        apg::forward(constants.data, in, nullptr, out, tape, 1);
        {ending if backward else f"for (int i = 0; i < {outputs}; ++i) wp::index(results, i, env) = out[i];"}
    """)
    def one_env(
        constants: wp.array[float], given: Numbers, cotangents: Numbers, results: Numbers, env: int
    ) -> None: ...

    options = wp.ModuleBuildOptions(extra_cpu_preamble=preamble, extra_cuda_preamble=preamble)

    @wp.kernel(module="unique", enable_backward=False, module_options={"extra_build_options": options})
    def every_env(constants: wp.array[float], given: Numbers, cotangents: Numbers, results: Numbers) -> None:
        one_env(constants, given, cotangents, results, wp.tid())

    return every_env

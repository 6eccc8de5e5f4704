"""A program as Warp kernels with one thread an env. They are for CUDA, and also run on a CPU."""

import functools
from pathlib import Path
from typing import Any

import warp as wp
from torch import Tensor

from apg_bench.bridge.launch import Launcher
from apg_bench.compiler.program import Program

BLOCK = 32  # Threads. With Warp's 256, a thousand envs would occupy four of a GPU's hundred multiprocessors.
Numbers = wp.array2d[float]


class CudaProgram:
    """It takes and returns [env, number]. Its kernels see the transpose, so that a warp's loads coalesce."""

    def __init__(self, program: Program, device: Any) -> None:
        self.program, self.device, self.constants = program, device, program.constants.to(device)

    def forward(self, inputs: Tensor) -> Tensor:
        columns, outputs = inputs.T.contiguous(), inputs.new_empty(self.program.sizes[1], len(inputs))
        self._forward(len(inputs), self.constants, columns, columns, outputs)
        return outputs.T

    def backward(self, inputs: Tensor, d_outputs: Tensor) -> Tensor:
        d_inputs = inputs.new_empty(self.program.sizes[2], len(inputs))
        self._backward(len(inputs), self.constants, inputs.T.contiguous(), d_outputs.T.contiguous(), d_inputs)
        return d_inputs.T

    @functools.cached_property
    def _forward(self) -> Launcher:
        return Launcher(kernel_of(self.program, backward=False), self.device, BLOCK)

    @functools.cached_property
    def _backward(self) -> Launcher:
        return Launcher(kernel_of(self.program, backward=True), self.device, BLOCK)


def kernel_of(program: Program, backward: bool) -> wp.Kernel:
    """The backward kernel runs the forward pass again, so the tape never leaves its thread."""
    inputs, outputs, d_inputs, d_outputs = program.sizes
    code = Path(__file__).with_name("scalar.h").read_text() + program.forward + program.backward * backward
    preamble = f"namespace apg {{\n{code}}}\n"
    ending = f"""
        float d_out[{d_outputs + 1}], d_in[{d_inputs + 1}];
        for (int i = 0; i < {d_outputs}; ++i) d_out[i] = wp::index(cotangents, i, env);
        apg::backward(constants.data, in, d_out, d_in, tape);
        for (int i = 0; i < {d_inputs}; ++i) wp::index(results, i, env) = d_in[i];
    """

    @wp.func_native(f"""
        // {program.digest}
        float in[{inputs}], out[{outputs}], tape[{program.tape_size + 1}];
        for (int i = 0; i < {inputs}; ++i) in[i] = wp::index(given, i, env);
        apg::forward(constants.data, in, nullptr, out, tape);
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

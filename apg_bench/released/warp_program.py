"""A program as a Warp kernel with one thread an env. Training now compiles it with NVRTC, in compiler/cuda.py."""

import warp as wp

from apg_bench.compiler.cuda import header
from apg_bench.compiler.program import Program

Numbers = wp.array2d[float]
_SLOTS = """
#define LAST_PARAMETER int live
#ifdef TAPE_ROWS
struct Slots {
    float* first;
    long long stride;
    CUDA_CALLABLE float& operator[](int i) const { return first[i * stride]; }
    CUDA_CALLABLE Slots operator+(int i) const { return {first + i * stride, stride}; }
};
typedef Slots Frame;
#define FRAME(name, size) const Slots name = whole_tape + TAPE_ROWS
#else
typedef T* Slots;
typedef T* __restrict Frame;
#define FRAME(name, size) T name[size]
#endif
"""


def kernel_of(program: Program, backward: bool, has_spare_rows: bool = False) -> wp.Kernel:
    """The backward kernel runs the forward pass again, so the tape never leaves its thread.

    With `has_spare_rows`, the results are followed by a row for each number of the tape and the frame.
    """
    inputs, outputs, d_inputs, d_outputs = program.sizes
    natives = (f"namespace native{number} {{\n{each.source()}}}\n" for number, each in enumerate(program.natives))
    code = header("scalar.h") + _SLOTS + "".join(natives) + program.forward + program.backward * backward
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

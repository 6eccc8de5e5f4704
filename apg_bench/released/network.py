"""The C++ network of `network.h` as Warp functions.

Each takes the `packed` weights and a thread's `scratch`, which holds a gradient and then a few rows of
activations. C++ alone knows their layout.
"""

import functools
from pathlib import Path
from typing import Any

import warp as wp

from apg_bench.agent.network import Architecture
from apg_bench.tasks.warp_task import vector

_HEADERS = "".join(Path(__file__).with_name(name).read_text() for name in ("simd.h", "network.h"))
_PREAMBLE = f"namespace apg {{\n{_HEADERS}\n}}\n"
# The adjoints of min, max and clamp call this, and a call out of the kernel spills every register.
_INLINE_ISNAN = 'extern "C" inline int _wp_isnan(double x) { return x != x; }\n'
# These kernels are never taped. Each is its own module, so a run compiles only what it launches.
KERNEL_OPTIONS = {
    "module": "unique",
    "enable_backward": False,
    "module_options": {
        "optimization_level": 3,
        # Adjoints are full of additions to zero, which only fold away if -0 may become 0.
        "cpu_compiler_flags": f"{wp.config.cpu_compiler_flags or ''} -fno-signed-zeros -ffp-contract=fast",
        "extra_build_options": wp.ModuleBuildOptions(
            extra_cpu_preamble=_INLINE_ISNAN + _PREAMBLE, extra_cuda_preamble=_PREAMBLE
        ),
    },
}
Floats = wp.array[float]


class WarpNetwork:
    def __init__(self, architecture: Architecture, rows: int) -> None:
        inputs, width, outputs = architecture.inputs, architecture.width, architecture.outputs
        Input, Output = vector(inputs), vector(outputs)
        self.size = sum(architecture.sizes)
        self.activations = 2 * (2 * width + 1 if architecture.layer_norm else width)  # A row's, for `keep`.
        # Upper bounds in floats, which the compiler checks.
        narrow = inputs + outputs + 32
        self.packed_size = self.size + width * (width + narrow) + 64
        self.scratch_size = (self.size + rows * (8 * width + 2 * narrow + 96)) // 16 * 16 + 32
        self._names = f"""
            using Net = apg::Network<{inputs}, {width}, {outputs}, {int(architecture.layer_norm)}>;
            using Scratch = Net::Scratch<{rows}>;
            static_assert(Net::SIZE == {self.size} && sizeof(Net::Packed) <= 4 * {self.packed_size});
            static_assert(sizeof(Scratch) <= 4 * {self.scratch_size} && 2 * Net::KEPT == {self.activations});
        """
        native = self._native

        @wp.func_native(native("Net::pack(*(Net::Weights*)weights.data, PACKED);"))
        def pack(weights: Floats, packed: Floats) -> None: ...

        @wp.func_native(native("for (int i = 0; i < Net::SIZE; ++i) scratch.data[i] = 0;"))
        def clear_gradient(scratch: Floats) -> None: ...

        @wp.func_native(native(f"for (int i = 0; i < {inputs}; ++i) ROWS[row].input[i] = x[i];"))
        def set_input(scratch: Floats, row: int, x: Input) -> None: ...

        @wp.func_native(_vector(inputs, "values.data[i]"))
        def as_input(values: Floats) -> Input: ...

        @wp.func_native(native("Net::keep(ROWS[row], activations.data);"))
        def keep(scratch: Floats, row: int, activations: Floats) -> None: ...

        @wp.func_native(native("Net::recall(ROWS[row], activations.data);"))
        def recall(scratch: Floats, row: int, activations: Floats) -> None: ...

        @wp.func_native(native(_vector(outputs, "ROWS[row].output[i] + PACKED.weights.bias[i]")))
        def output(packed: Floats, scratch: Floats, row: int) -> Output: ...

        @wp.func_native(native(_vector(outputs, "PACKED.weights.log_std[i]")))
        def log_std(packed: Floats) -> Output: ...

        @wp.func_native(native(f"for (int i = 0; i < {outputs}; ++i) ROWS[row].d_output[i] = d[i];"))
        def set_output_gradient(scratch: Floats, row: int, d: Output) -> None: ...

        @wp.func_native(native(_vector(inputs, "ROWS[row].d_input[i]")))
        def input_gradient(scratch: Floats, row: int) -> Input: ...

        @wp.func_native(native(f"for (int i = 0; i < {outputs}; ++i) GRADIENT.log_std[i] += d[i];"))
        def add_log_std_gradient(scratch: Floats, d: Output) -> None: ...

        @wp.func_native(native(f"Net::accumulate<{rows}>(ROWS, GRADIENT);"))
        def accumulate(scratch: Floats) -> None: ...

        @wp.func
        def std(packed: Floats) -> Output:
            result = log_std(packed)
            for i in range(outputs):
                result[i] = wp.exp(result[i])
            return result

        self.pack, self.clear_gradient, self.accumulate = pack, clear_gradient, accumulate
        self.set_input, self.output, self.log_std, self.std = set_input, output, log_std, std
        self.set_output_gradient, self.input_gradient = set_output_gradient, input_gradient
        self.add_log_std_gradient, self.as_input, self.keep, self.recall = add_log_std_gradient, as_input, keep, recall

    def sweep(self, direction: str, rows: int, to_the_end: bool) -> Any:
        """The "forward" or "backward" pass on so many rows, with or without its last, narrow product."""

        @wp.func_native(self._native(f"Net::{direction}<{rows}, {int(to_the_end)}>(PACKED, ROWS + first_row);"))
        def sweep(packed: Floats, scratch: Floats, first_row: int) -> None: ...

        return sweep

    def _native(self, code: str) -> str:
        scratch = "((Scratch*)scratch.data)"
        code = code.replace("PACKED", "(*(Net::Packed*)packed.data)").replace("ROWS", f"{scratch}->rows")
        return self._names + code.replace("GRADIENT", f"{scratch}->gradient")


def _vector(length: int, element: str) -> str:
    return f"wp::vec_t<{length}, float> v; for (int i = 0; i < {length}; ++i) v[i] = {element}; return v;"


warp_network = functools.cache(WarpNetwork)

"""The three operations that take the network's time, in C++ that Warp compiles for the CPU and for CUDA.

A `lane` is 16 floats on the CPU, which Clang maps to the widest registers there are, and one float on
CUDA or when the width is no multiple of 16.
"""

import functools
from typing import Any

import warp as wp

from apg_bench.tasks.warp_task import vector

_PRELUDE = """
#if defined(__CUDA_ARCH__) || {width} % 16
    typedef float lane;
    #define WIDE 0
#else
    typedef float lane __attribute__((vector_size(64), aligned(4), may_alias));
    #define WIDE 1
#endif
    constexpr int LANES = {width} * sizeof(float) / sizeof(lane);
"""

# Even and odd rows go to separate sums, so that eight multiply-adds are in flight at width 64.
_COMBINE = """
    const lane* matrix = (const lane*)(weights.data + start);
    lane even[LANES] = {{}}, odd[LANES] = {{}};
    #pragma unroll 4
    for (int row = 0; row + 1 < {rows}; row += 2) {{
        #pragma unroll 16
        for (int i = 0; i < LANES; ++i) {{
            even[i] += x[row] * matrix[row * LANES + i];
            odd[i] += x[row + 1] * matrix[(row + 1) * LANES + i];
        }}
    }}
    wp::vec_t<{width}, float> y;
    #pragma unroll 16
    for (int i = 0; i < LANES; ++i) {{
        if ({rows} % 2) even[i] += x[{rows} - 1] * matrix[({rows} - 1) * LANES + i];
        ((lane*)y.c)[i] = even[i] + odd[i];
    }}
"""

# Sixteen dot products share one tree of shuffles, which leaves their sums side by side in a lane.
_PROJECT = """
    const lane* matrix = (const lane*)(weights.data + start);
    auto products = [&](int row) {{
        lane sum = {{}};
        #pragma unroll 16
        for (int i = 0; i < LANES; ++i) sum += ((const lane*)x.c)[i] * matrix[row * LANES + i];
        return sum;
    }};
    wp::vec_t<{rows}, float> y;
#if WIDE
    for (int first = 0; first < {rows}; first += 16) {{
        lane sums[16] = {{}};
        #pragma unroll
        for (int i = 0; i < 16; ++i) if ({rows} % 16 == 0 || first + i < {rows}) sums[i] = products(first + i);
        #pragma unroll
        for (int i = 0; i < 15; ++i) {{
            lane a = sums[2 * i % 16], b = sums[(2 * i + 1) % 16];
            sums[i] = __builtin_shufflevector(a, b, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30)
                    + __builtin_shufflevector(a, b, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31);
        }}
        if (first + 16 <= {rows}) *(lane*)(y.c + first) = sums[14];
        else for (int i = 0; i < {rows} % 16; ++i) y[first + i] = sums[14][i];
    }}
#else
    for (int row = 0; row < {rows}; ++row) y[row] = products(row);
#endif
"""

# A minimax rational fit on [-8.3, 8.3], exact to float32 rounding. Unlike the library's tanh, it vectorises.
_TANH = """
    wp::vec_t<{width}, float> y;
    #pragma unroll 16
    for (int i = 0; i < LANES; ++i) {{
        const lane limit = lane{{}} + 8.3f;
        lane v = ((const lane*)x.c)[i];
        v = v > limit ? limit : v;
        v = v < -limit ? -limit : v;
        const lane s = v * v;
        const lane odd = (((1.471140360e-8f * s + 2.155529368e-5f) * s + 3.552084356e-3f) * s
                          + 1.342835419e-1f) * s + 1.0f;
        const lane even = (((8.321281631e-7f * s + 3.378664432e-4f) * s + 2.609112727e-2f) * s
                           + 4.676168184e-1f) * s + 1.0f;
        ((lane*)y.c)[i] = v * odd / even;
    }}
"""


def _snippet(body: str, **sizes: int) -> str:
    return (_PRELUDE + body + "#undef WIDE\n    return y;").format(**sizes)


@functools.cache
def combine(rows: int, width: int) -> Any:
    """x [rows] @ the matrix [rows, width] that begins at `weights[start]`."""
    Rows, Hidden = vector(rows), vector(width)

    @wp.func_native(_snippet(_COMBINE, rows=rows, width=width))
    def combine_rows(weights: wp.array[float], start: int, x: Rows) -> Hidden: ...

    return combine_rows


@functools.cache
def project(rows: int, width: int) -> Any:
    """The matrix [rows, width] that begins at `weights[start]` @ x [width]."""
    Rows, Hidden = vector(rows), vector(width)

    @wp.func_native(_snippet(_PROJECT, rows=rows, width=width))
    def project_on_rows(weights: wp.array[float], start: int, x: Hidden) -> Rows: ...

    return project_on_rows


@functools.cache
def load(width: int) -> Any:
    """`weights[start : start + width]` as a vector."""
    Vector = vector(width)

    @wp.func_native(f"return *(const wp::vec_t<{width}, float>*)(weights.data + start);")
    def load_vector(weights: wp.array[float], start: int) -> Vector: ...

    return load_vector


@functools.cache
def tanh(width: int) -> Any:
    Hidden = vector(width)

    @wp.func_native(_snippet(_TANH, width=width))
    def fast_tanh(x: Hidden) -> Hidden: ...

    return fast_tanh

"""Sorting, distances, convolutions and sampling on NumPy arrays of nodes, by their ATen names."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apg_bench.compiler.arrays import Array, Nodes, array, norm_of, total
from apg_bench.compiler.elementwise import hardtanh
from apg_bench.compiler.graph import Node, UntraceableError, equal, floor, primitive, sqrt, where
from apg_bench.compiler.indexing import Source

BILINEAR = 0
NEAREST = 1
ZEROS, BORDER, REFLECTION = range(3)


def _sorted(nodes: Nodes, descending: bool) -> list[list[Node]]:
    """The values and their indices, by a stable bubble sort. The first few cost only their own passes."""
    values, indices = list(nodes), [nodes[0].graph.literal(index) for index in range(len(nodes))]
    for first in range(len(values)):
        for i in reversed(range(first, len(values) - 1)):
            swaps = values[i + 1] > values[i] if descending else values[i + 1] < values[i]
            for row in values, indices:
                row[i], row[i + 1] = where(swaps, row[i + 1], row[i]), where(swaps, row[i], row[i + 1])
    return [values, indices]


def _top(x: Array, k: int | None, dim: int = -1, largest: bool = True, *_: Any) -> tuple[Array, ...]:
    rows = np.moveaxis(np.atleast_1d(x), dim, -1)
    both = array([_sorted(row, largest) for row in rows.reshape(-1, rows.shape[-1])])[..., :k]
    return tuple(np.moveaxis(both[:, part].reshape(*rows.shape[:-1], -1), -1, dim) for part in (0, 1))


def _sort(x: Array, dim: int = -1, descending: bool = False, stable: bool | None = None) -> tuple[Array, ...]:
    return _top(x, None, dim, descending)


def _ranked(x: Array, k: int, dim: int = -1, keepdim: bool = False) -> tuple[Array, ...]:
    return tuple(part.take([k - 1], dim) for part in _top(x, k, dim, False))


def _median(x: Array, dim: int | None = None, keepdim: bool = False) -> tuple[Array, ...]:
    return _median(x.ravel(), 0) if dim is None else _ranked(x, (x.shape[dim] + 1) // 2, dim)


def _distances(first: Array, second: Array, p: float = 2, *_: Any) -> Array:
    return norm_of(first[..., :, None, :] - second[..., None, :, :], p, -1)


def _batch_norm(
    x: Array, weight: Any, bias: Any, mean: Array, variance: Array, training: bool, _: float, eps: float
) -> Array:
    if training:
        raise UntraceableError("has a BatchNorm in training mode, which couples envs; call .eval() on the module")
    unit = (np.moveaxis(x, 1, -1) - mean) * array([1 / sqrt(each + eps) for each in variance])
    return np.moveaxis(unit * (1 if weight is None else weight) + (0 if bias is None else bias), -1, 1)


def _convolution(x: Array, weight: Array, bias: Array | None, *options: Any) -> Array:
    """[n, channel, ...] -> [n, channel, ...]. The options are in ATen's order."""
    stride, padding, dilation, transposed, _, groups = options
    if transposed:
        raise UntraceableError("uses a transposed convolution; a matrix product would compile")
    axes = tuple(range(2, x.ndim))
    stride, padding, dilation = (np.broadcast_to(each, len(axes)).tolist() for each in (stride, padding, dilation))
    widths = [(0, 0), (0, 0), *zip(padding, padding, strict=True)]
    padded = np.pad(x, widths, constant_values=x.flat[0].graph.literal(0))  # type: ignore[call-overload]
    spans = [(size - 1) * gap + 1 for size, gap in zip(weight.shape[2:], dilation, strict=True)]
    windows = np.lib.stride_tricks.sliding_window_view(padded, spans, axes)  # type: ignore[call-overload]
    windows = windows[:, :, *(slice(None, None, step) for step in (*stride, *dilation))]
    summed = [1, *range(x.ndim, windows.ndim)], [1, *axes]
    pairs = zip(np.split(windows, groups, 1), np.split(weight, groups), strict=True)
    outputs = np.concatenate([np.tensordot(window, kernel, summed) for window, kernel in pairs], -1)
    return np.moveaxis(outputs + (0 if bias is None else bias), -1, 1)


def grid_sample(source: Source, grid: Array, mode: int, padding: int, align_corners: bool) -> Array:
    """A map [n, channel, ...] at points [n, ..., dimension], whose coordinates come in the reverse order."""
    if mode not in (BILINEAR, NEAREST):
        raise UntraceableError('uses bicubic grid_sample; mode="bilinear" would compile')
    envs, channels, *sizes = source.shape
    found = np.empty((envs, channels, *grid.shape[1:-1]), object)
    for env, *point in np.ndindex(grid.shape[:-1]):
        coordinates = zip(grid[env, *point][::-1], sizes, strict=True)
        taps = [_taps(_pixel(value, size, padding, align_corners), size, mode) for value, size in coordinates]
        for channel in range(channels):
            terms = [
                math.prod(weight for weight, _ in corner) * source.at([env, channel, *(index for _, index in corner)])
                for corner in itertools.product(*taps)
            ]
            found[env, channel, *point] = total(terms)
    return found


def _pixel(value: Node, size: int, padding: int, align_corners: bool) -> Node:
    """From [-1, 1] to an index with a fraction."""
    pixel = (value + 1) / 2 * (size - 1) if align_corners else ((value + 1) * size - 1) / 2
    if padding == REFLECTION and size > 1:
        low, span = (0.0, size - 1) if align_corners else (-0.5, size)
        flips = floor(abs(pixel - low) / span)
        rest = abs(pixel - low) - flips * span
        pixel = low + where(equal(flips, 2 * floor(flips / 2)), rest, span - rest)
    return pixel if padding == ZEROS else hardtanh(pixel, 0, size - 1)


def _taps(pixel: Node, size: int, mode: int) -> list[tuple[Node, Node]]:
    """The weight and the index of each pixel that counts. One outside the map has no weight."""
    low, taps = floor(pixel), []
    nearest = [(1, primitive("round")(pixel))]
    for weight, index in nearest if mode == NEAREST else [(low + 1 - pixel, low), (pixel - low, low + 1)]:
        is_inside = (index >= 0) * (index < size)
        taps.append((is_inside * weight, where(is_inside, index, 0)))
    return taps


LAYERS: dict[str, Callable[..., Any]] = {
    "sort": _sort,
    "topk": _top,
    "kthvalue": _ranked,
    "median": _median,
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances),
    "native_batch_norm": _batch_norm,
    "convolution": _convolution,
}

"""Where `network.h` finds a network's weights and activations."""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from apg_bench.agent.network import ACTIVATIONS, Architecture
from apg_bench.kernels import library


class Space:
    """Hands out offsets, each aligned to a whole vector."""

    def __init__(self) -> None:
        self.size = 0

    def take(self, floats: int) -> int:
        offset, self.size = self.size, self.size + padded(floats)
        return offset


def padded(size: int) -> int:
    return -(-size // library.LANES) * library.LANES


class PackedNetwork:
    """A `Network` struct with its own buffer for the packed weights, which every kernel packs anew."""

    def __init__(self, architecture: Architecture) -> None:
        layers, sizes, packed_size = _layout(architecture)
        self.struct = library.struct("Network", layers=layers, packed=torch.zeros(packed_size), **sizes)

    def of(self, weights: Tensor) -> Any:
        self.struct.weights = weights.data_ptr()
        return self.struct


@functools.cache
def _layout(architecture: Architecture) -> tuple[Any, dict[str, Any], int]:
    widths = [architecture.inputs, *architecture.widths, architecture.outputs]
    packed, row = Space(), Space()
    layers, previous = list[dict[str, int]](), row.take(widths[0])
    for (before, after), (matrix, vectors) in zip(itertools.pairwise(widths), architecture.layers, strict=True):
        is_hidden = len(layers) < len(architecture.widths)
        layer = {"from": before, "to": after, "padded_from": padded(before), "padded_to": padded(after)}
        layer |= {"flat_matrix": architecture.offset(matrix), "flat_vectors": architecture.offset(vectors)}
        layer |= {"matrix": packed.take(padded(before) * padded(after)), "vectors": packed.take(3 * padded(after))}
        layer |= {"input": previous, "output": (previous := row.take(after))}
        layer["unit"] = row.take((padded(after) + 1) * (is_hidden and architecture.layer_norm))
        layer["slope"] = row.take(after * (is_hidden and architecture.activation == "silu"))
        layers.append(layer)
    log_std, span = packed.take(architecture.outputs), packed.size
    structs = [
        library.struct("Layer", **each, flipped=packed.take(each["padded_from"] * each["padded_to"])) for each in layers
    ]
    sizes = {
        "depth": len(layers),
        "activation": list(ACTIVATIONS).index(architecture.activation),
        "layer_norm": architecture.layer_norm,
        "size": sum(architecture.sizes),
        "span": span,
        "row": row.size + library.LANES * (row.size % 128 == 0),  # Rows a power of two apart crowd the cache's sets.
        "log_std": log_std,
    }
    return (type(structs[0]) * len(structs))(*structs), sizes, packed.size

"""Reads and writes at indices that depend on the state.

A constant is a table that the kernel reads, so its size costs nothing. A step's own tensor is a chain of choices, which
has a gradient. An index out of range reads element 0, and is noted as a fault.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apg_bench.compiler.arrays import Array, array, total
from apg_bench.compiler.graph import Graph, Node, equal, where

Index = int | Node
Coordinates = list[Array]  # For each dimension of a tensor, the index at each element of the result.
Combine = Callable[[Node, Node], Node]


class Source:
    """A tensor whose elements are read one at a time. `nodes` is None for a constant."""

    def __init__(self, graph: Graph, tensor: Tensor, nodes: Array | None) -> None:
        self.graph, self.tensor, self.nodes, self.shape = graph, tensor, nodes, tuple(tensor.shape)

    def at(self, place: Sequence[Index]) -> Node:
        """Each index must be in range."""
        if self.nodes is None:
            offsets = [index * stride for index, stride in zip(place, self.tensor.stride(), strict=True)]
            return self.graph.lookup(self.tensor, sum(offsets, self.tensor.storage_offset()))  # type: ignore[arg-type]
        (_, first), *others = _candidates(self.shape, place)
        chosen = self.nodes[first]
        for matches, candidate in others:
            chosen = where(matches, self.nodes[candidate], chosen)
        return chosen


class Indexer:
    """PyTorch's indexing operations, by their ATen names. `fault` is told where an index is out of range."""

    def __init__(self, source: Callable[[Tensor], Source], read: Callable[[Any], Array], fault: Callable) -> None:
        self.source, self.read, self.fault = source, read, fault

    def index(self, x: Tensor, indices: Sequence[Tensor | None]) -> Array:
        return self._take(x, self._of_indices(x, indices), wraps=True)

    def index_select(self, x: Tensor, dim: int, index: Tensor) -> Array:
        return self._take(x, self._along(x, dim, index))

    def embedding(self, weight: Tensor, indices: Tensor, *_: Any) -> Array:
        return self._take(weight, self._of_indices(weight, [indices]))

    def gather(self, x: Tensor, dim: int, index: Tensor, **_: Any) -> Array:
        return self._take(x, self._scattered(dim, index))

    def take(self, x: Tensor, index: Tensor) -> Array:
        return self.index(x.reshape(-1), [index])

    def index_put(
        self, x: Tensor, indices: Sequence[Tensor | None], values: Tensor, adds: bool = False, *_: Any
    ) -> Array:
        return self._put(x, self._of_indices(x, indices), self.read(values), operator.add if adds else None, wraps=True)

    def index_copy(self, x: Tensor, dim: int, index: Tensor, values: Any) -> Array:
        return self._put(x, self._along(x, dim, index), self.read(values), None)

    def index_add(self, x: Tensor, dim: int, index: Tensor, values: Tensor, alpha: float = 1) -> Array:
        return self._put(x, self._along(x, dim, index), alpha * self.read(values), operator.add)

    def scatter(self, x: Tensor, dim: int, index: Tensor, values: Any, reduce: str | None = None) -> Array:
        nodes, combine = self.read(values), {None: None, "add": operator.add, "multiply": operator.mul}[reduce]
        used = nodes[tuple(map(slice, index.shape))] if nodes.ndim else nodes
        return self._put(x, self._scattered(dim, index), used, combine)

    def scatter_add(self, x: Tensor, dim: int, index: Tensor, values: Tensor) -> Array:
        return self.scatter(x, dim, index, values, "add")

    def searchsorted(
        self, ordered: Tensor, values: Any, right: bool = False, side: str | None = None, **_: Any
    ) -> Array:
        source, size, nodes = self.source(ordered), ordered.shape[-1], self.read(values)
        is_past = operator.gt if right or side == "right" else operator.ge

        def place_of(row: tuple[int, ...], value: Node) -> Node:
            if source.nodes is not None:
                return total([1 - is_past(edge, value) for edge in source.nodes[row]])
            count = source.graph.literal(0)
            for stride in (2**power for power in reversed(range(size.bit_length()))):
                probe = where(count + stride > size, size, count + stride)
                count = where(is_past(source.at([*row, probe - 1]), value), count, probe)
            return count

        return array([place_of(place[: ordered.ndim - 1], value) for place, value in np.ndenumerate(nodes)])

    def bucketize(self, values: Any, boundaries: Tensor, right: bool = False, **_: Any) -> Array:
        return self.searchsorted(boundaries, values, right)

    index_fill, _index_put_impl, _unsafe_index = index_copy, index_put, index

    def _of_indices(self, x: Tensor, indices: Sequence[Tensor | None]) -> Coordinates:
        """NumPy's rule: the indices' shape takes the place of neighbouring dimensions, and otherwise comes first."""
        dims = [dim for dim, index in enumerate(indices) if index is not None]
        given = np.broadcast_arrays(*(self.read(indices[dim]) for dim in dims))
        others, rank = [dim for dim in range(x.ndim) if dim not in dims], given[0].ndim
        first = dims[0] if dims[-1] - dims[0] == len(dims) - 1 else 0
        sizes = [x.shape[dim] for dim in others]
        grid = list(np.indices([*sizes[:first], *given[0].shape, *sizes[first:]]))
        inner, outer = tuple(grid[first : first + rank]), grid[:first] + grid[first + rank :]
        found = dict(zip(others, outer, strict=True))
        found |= {dim: array(each[inner]) for dim, each in zip(dims, given, strict=True)}
        return [found[dim] for dim in range(x.ndim)]

    def _along(self, x: Tensor, dim: int, index: Tensor) -> Coordinates:
        return self._of_indices(x, [*[None] * (dim % x.ndim), index.reshape(-1)])

    def _scattered(self, dim: int, index: Tensor) -> Coordinates:
        coordinates = list(np.indices(index.shape))
        coordinates[dim] = self.read(index)
        return coordinates

    def _take(self, x: Tensor, coordinates: Coordinates, wraps: bool = False) -> Array:
        source, found = self.source(x), []
        for place, guard in self._places(x, coordinates, wraps):
            node = source.at(place)
            found.append(node if guard is None else node.graph.apply("selected", node, guard))
        return array(found)

    def _put(
        self, x: Tensor, coordinates: Coordinates, values: Array, combine: Combine | None, wraps: bool = False
    ) -> Array:
        nodes, shape = self.read(x), np.broadcast_shapes(*(each.shape for each in coordinates))
        values = np.broadcast_to(values.reshape(values.shape[max(0, values.ndim - len(shape)) :]), shape)
        for (place, guard), value in zip(self._places(x, coordinates, wraps), values.flat, strict=True):
            for matches, candidate in _candidates(tuple(x.shape), place):
                old = nodes[candidate]
                new = value.graph.apply("where", matches, combine(old, value) if combine else value, old)
                nodes[candidate] = new if guard is None else value.graph.apply("merged", guard, new, old)
        return nodes

    def _places(self, x: Tensor, coordinates: Coordinates, wraps: bool) -> list[tuple[list[Index], Node | None]]:
        """For each element: its indices, and the flag of the mask that selected it, if one did."""
        places = []
        for indices in zip(*(each.flat for each in np.broadcast_arrays(*coordinates)), strict=True):
            guard = next((index.guard for index in indices if isinstance(index, Node) and index.guard), None)
            places.append(([self._checked(*both, wraps) for both in zip(indices, x.shape, strict=True)], guard))
        return places

    def _checked(self, index: Any, size: int, wraps: bool) -> Index:
        if isinstance(index, Node) and index.op == "selected" and index.args[0].known is not None:
            index = index.args[0]
        if not isinstance(index, Node) or index.known is not None:
            return int(getattr(index, "known", index)) % size
        index = where(index < 0, index + size, index) if wraps else index
        is_inside = (index >= 0) * (index < size)
        self.fault(1 - is_inside)
        return where(is_inside, index, 0)


def _candidates(shape: tuple[int, ...], place: Sequence[Index]) -> list[tuple[Any, tuple[int, ...]]]:
    """Each element that `place` could be, and whether it is."""
    options: list[list[tuple[Any, int]]] = [
        [(equal(index, option), option) for option in range(size)] if isinstance(index, Node) else [(1, index)]
        for index, size in zip(place, shape, strict=True)
    ]
    choices = itertools.product(*options)
    return [(math.prod(matches for matches, _ in each), tuple(option for _, option in each)) for each in choices]


INDEXING = {name for name in vars(Indexer) if name[0] != "_"} | {"_index_put_impl", "_unsafe_index"}


def one_hot(indices: Tensor, num_classes: int = -1) -> Tensor:
    """PyTorch's own takes Python numbers from the indices, to check them."""
    blank = torch.zeros(*indices.shape, num_classes if num_classes >= 0 else int(indices.max()) + 1, dtype=torch.long)
    return blank.scatter(-1, indices.unsqueeze(-1), 1)

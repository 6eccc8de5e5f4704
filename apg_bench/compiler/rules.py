"""From one of PyTorch's operations to the nodes of its result."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apg_bench.compiler.arrays import ARRAYS, array, choose
from apg_bench.compiler.calls import tensors_in
from apg_bench.compiler.elementwise import ELEMENTWISE, trunc, truth
from apg_bench.compiler.graph import Node, UntraceableError
from apg_bench.compiler.indexing import INDEXING, Indexer, Source
from apg_bench.compiler.layers import LAYERS, grid_sample
from apg_bench.compiler.shadows import Shadows
from apg_bench.compiler.source_lines import call_site

# These only move data, so PyTorch itself can apply them to the nodes' numbers. Their other tensors are indices.
MOVES: dict[str, tuple[int, ...]] = {  # The positions of the data.
    **dict.fromkeys(("clone", "cat", "stack", "repeat", "flip", "roll", "tril", "triu", "diag_embed"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take", "masked_select", "block_diag"), (0,)),
    **{f"{kind}_pad{rank}d": (0,) for kind in ("reflection", "replication") for rank in (1, 2, 3)},
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter"), (0, 1)),
    **dict.fromkeys(("index_put", "_index_put_impl", "constant_pad_nd"), (0, 2)),
    **dict.fromkeys(("index_copy", "index_fill", "scatter"), (0, 3)),
}
SUMS_INTO = {"index_add": 3, "scatter_add": 3}  # The position of what is added.
BITWISE = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
PUTS = ("index_put", "_index_put_impl")


class Rules:
    """`read` gives a tensor's nodes, and `fault` is told where an index is out of range."""

    def __init__(self, shadows: Shadows, read: Callable[[Tensor], np.ndarray], fault: Callable[[Node], None]) -> None:
        self.shadows, self.graph, self.read = shadows, shadows.graph, read
        self._indexer = Indexer(self._source, self._operand, fault)

    def nodes(self, func: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        """An array of nodes, or a tuple of them; None if there is no rule."""
        if name in BITWISE and args[0].dtype == torch.bool:
            name = BITWISE[name]
        if name in ELEMENTWISE:
            operands = [self._operand(value) for value in (*args, *kwargs.values())]
            rule, count = ELEMENTWISE[name], len(args)
            return each(lambda *all: rule(*all[:count], **dict(zip(kwargs, all[count:], strict=True))), *operands)
        if whole := ARRAYS.get(name) or LAYERS.get(name):
            return whole(*(self.read(arg) if isinstance(arg, Tensor) else arg for arg in args), **kwargs)
        if name == "_to_copy":
            return self._cast(args[0], kwargs.get("dtype") or args[0].dtype)
        if name == "copy":
            return np.broadcast_to(self._cast(args[1], args[0].dtype), args[0].shape)
        if name in ("grid_sampler_2d", "grid_sampler_3d"):
            return grid_sample(self._source(args[0]), self.read(args[1]), *args[2:])
        if name in PUTS and self.is_masked_fill(*args):
            flags = self.read(mask := args[1][0]).reshape(*mask.shape, *[1] * (args[0].ndim - mask.ndim))
            return choose(flags, self.read(args[2]), self.read(args[0]))
        if name in INDEXING and (name not in MOVES.keys() | SUMS_INTO.keys() or self._has_varying_index(args, kwargs)):
            return None if kwargs.get("sorter") is not None else getattr(self._indexer, name)(*args, **kwargs)
        if name in SUMS_INTO or (name in PUTS and args[3:4] == (True,)):
            return self._summed(func, args, kwargs, SUMS_INTO.get(name, 2))
        return self._moved(func, args, kwargs, MOVES[name]) if name in MOVES else None

    def is_masked_fill(self, target: Tensor, indices: list[Any], value: Tensor, adds: bool = False, *_: Any) -> bool:
        """`target[mask] = number` is a choice for each element."""
        mask = indices[0]
        if len(indices) > 1 or mask is None or mask.dtype != torch.bool or self.shadows.varies(value) or adds:
            return False
        return value.ndim <= target.ndim - mask.ndim

    def _has_varying_index(self, args: tuple, kwargs: dict[str, Any]) -> bool:
        indices = [tensor for tensor in tensors_in(args[1:]) if not tensor.is_floating_point()]
        is_masked = any(index.dtype == torch.bool for index in indices)
        return (any(map(self.shadows.varies, indices)) and not is_masked) or "reduce" in kwargs

    def _source(self, tensor: Tensor) -> Source:
        return Source(self.graph, tensor, self.read(tensor) if self.shadows.varies(tensor) else None)

    def _operand(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.read(value)
        if isinstance(value, float):
            # Two settings that happen to be equal are used in different places.
            return array(self.graph.constant(value, (value, call_site()) if self.shadows.folds else None))
        return array(self.graph.literal(value) if isinstance(value, int) else value)

    def _cast(self, tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
        nodes = self.read(tensor)
        if dtype in (torch.float16, torch.bfloat16) or dtype.is_complex:
            raise UntraceableError(f"computes in {dtype}; float32 would compile")
        if dtype == torch.bool and tensor.dtype != torch.bool:
            return each(truth, nodes)
        return each(trunc, nodes) if tensor.is_floating_point() and not dtype.is_floating_point else nodes

    def _moved(self, func: Any, args: tuple, kwargs: dict[str, Any], data: tuple[int, ...]) -> np.ndarray:
        pool = [self.graph.literal(0)]  # What the operation fills in by itself is number 0.

        def numbered(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [numbered(part) for part in value]
            nodes = self._operand(value)
            pool.extend(nodes.flat)
            numbers = torch.arange(len(pool) - nodes.size, len(pool), dtype=torch.float64).view(nodes.shape)
            return numbers if isinstance(value, Tensor) else float(numbers)

        numbers = func(*(numbered(arg) if position in data else arg for position, arg in enumerate(args)), **kwargs)
        return array(array(pool)[numbers.long().numpy()])

    def _summed(self, func: Any, args: tuple, kwargs: dict[str, Any], source: int) -> np.ndarray:
        """The operation is linear in its source, so applying it to a one-hot source shows where each element goes."""
        sums = self.read(args[0])
        for index, node in np.ndenumerate(self.read(args[source])):
            alone = torch.zeros(args[source].shape, dtype=args[0].dtype)
            alone[index] = 1
            weights = func(torch.zeros_like(args[0]), *args[1:source], alone, *args[source + 1 :], **kwargs)
            for place in map(tuple, weights.nonzero().tolist()):
                sums[place] = sums[place] + weights[place].item() * node
        return sums


def each(function: Callable[..., Node], *operands: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return array(np.frompyfunc(function, len(operands), 1)(*operands))

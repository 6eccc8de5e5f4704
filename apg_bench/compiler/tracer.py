"""Run a PyTorch function once, and record every number that it computes in a graph."""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from apg_bench.compiler.arrays import ARRAYS, array, choose
from apg_bench.compiler.elementwise import ELEMENTWISE, trunc, truth
from apg_bench.compiler.graph import Graph, Loop, Node, UntraceableError
from apg_bench.compiler.loops import Values
from apg_bench.compiler.shadows import Shadows

# These only move data, so PyTorch itself can apply them to the nodes' numbers. Their other tensors are indices.
MOVES: dict[str, tuple[int, ...]] = {  # The positions of the data.
    **dict.fromkeys(("clone", "cat", "stack", "repeat", "flip", "roll", "tril", "triu", "diag_embed"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take", "masked_select", "block_diag"), (0,)),
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter"), (0, 1)),
    **dict.fromkeys(("index_put", "_index_put_impl", "constant_pad_nd"), (0, 2)),
    **dict.fromkeys(("index_copy", "index_fill", "scatter"), (0, 3)),
}
SUMS_INTO = {"index_add": 3, "scatter_add": 3}  # The position of what is added.
STRUCTURAL = {form for name in ("zeros", "ones", "empty") for form in (name, f"{name}_like", f"new_{name}")}
STRUCTURAL |= {"eye", "empty_strided"}
SHAPE_ONLY = STRUCTURAL | {"full_like", "new_full"}
BITWISE = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
BRANCH = "branches on a tensor's value, or takes a Python number from it; torch.where would compile"
ESCAPES = {Tensor.numpy, Tensor.__array__, Tensor.tolist, Tensor.data_ptr, Tensor.__dlpack__}
FROM_LISTS = {torch.tensor, torch.as_tensor, Tensor.new_tensor}


class Tracer(TorchDispatchMode):
    """Each operation runs as usual, which gives its outputs' shapes and types, and then its rule gives their nodes."""

    def __init__(self, graph: Graph, folds: bool) -> None:
        super().__init__()
        self.graph, self.shadows = graph, Shadows(graph, folds)
        self.scope: Loop | None = None
        self._decomposing = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or the first operation would import torch._dynamo, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError(f"draws random numbers ({name}); set noise_dim, and use step()'s third argument")
        if name == "_linalg_check_errors":
            return None
        if name != "lift_fresh" and (func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags):
            return func(*args, **kwargs)
        in_place = name.endswith("_")
        if in_place:
            self.shadows.check_writable(args[0])
        if name in SHAPE_ONLY or name == "lift_fresh" or not any(map(self.shadows.varies, _tensors([args, kwargs]))):
            result = func(*args, **kwargs)
            for tensor in _tensors(result):
                self.shadows.note(tensor.zero_() if "empty" in name else tensor, name in STRUCTURAL)
            return result
        if name in ("_local_scalar_dense", "equal", "allclose", "is_nonzero"):
            raise UntraceableError(BRANCH)
        if "out" in kwargs:
            raise UntraceableError(f"passes out= to {name}")
        nodes = self._nodes(func, name.removesuffix("_"), args, kwargs)
        if nodes is None:
            return self._decomposed(func, name, args, kwargs)
        result = func(*args, **kwargs)
        for tensor, part in zip(_tensors(result), nodes if isinstance(nodes, tuple) else [nodes], strict=False):
            is_sum_of_flags = tensor.dtype == torch.bool and name.removesuffix("_") in ("add", "sum")
            self.shadows.write(tensor, _each(truth, part) if is_sum_of_flags else part)
        return result

    def loop(self, body: Callable[..., Values], times: int, values: Values) -> Values:
        """`repeat`, with its body traced once."""
        loop = self.scope = Loop(self.scope, times)
        carried = []
        for value in values:
            has_gradient = torch.is_grad_enabled() and value.is_floating_point()
            initial = self.nodes_of(value)
            source = value if value.requires_grad else value.detach().requires_grad_(has_gradient)
            carried.append(self._holding(source, [self.graph.carry(loop, node, has_gradient) for node in initial]))
        following = body(*carried)
        results = iter(self.graph.close(loop, [node for value in following for node in self.nodes_of(value)]))
        self.scope = loop.parent
        return tuple(self._holding(value, [next(results) for _ in range(value.numel())]) for value in following)

    def nodes_of(self, tensor: Tensor) -> list[Node]:
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            return list(self._read(tensor).flat)

    def _holding(self, like: Tensor, nodes: list[Node]) -> Tensor:
        with torch._C._DisableTorchDispatch():
            tensor = like.clone(memory_format=torch.contiguous_format)
        self.shadows.write(tensor, nodes)
        return tensor

    def _read(self, tensor: Tensor) -> np.ndarray:
        # Autograd has already worked out what `detach`, `.data` and `no_grad` cut.
        nodes = self.shadows.read(tensor, cut=not tensor.requires_grad and not self._decomposing)
        if nodes.size and (scope := nodes.flat[0].scope) and scope.is_closed:
            raise UntraceableError("uses a tensor from inside repeat() that the substep does not return")
        return nodes

    def _nodes(self, func: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        if name in BITWISE and args[0].dtype == torch.bool:
            name = BITWISE[name]
        if name in ELEMENTWISE:
            operands = [self._operand(value) for value in (*args, *kwargs.values())]
            rule, count = ELEMENTWISE[name], len(args)
            return _each(lambda *all: rule(*all[:count], **dict(zip(kwargs, all[count:], strict=True))), *operands)
        if name in ARRAYS:
            return ARRAYS[name](*(self._read(arg) if isinstance(arg, Tensor) else arg for arg in args), **kwargs)
        if name == "_to_copy":
            return self._cast(args[0], kwargs.get("dtype") or args[0].dtype)
        if name == "copy":
            return np.broadcast_to(self._cast(args[1], args[0].dtype), args[0].shape)
        if name in ("index_put", "_index_put_impl") and (masked := self._masked_write(*args)) is not None:
            return masked
        if name in SUMS_INTO or (name in ("index_put", "_index_put_impl") and args[3:4] == (True,)):
            return self._summed(func, args, kwargs, SUMS_INTO.get(name, 2))
        return self._moved(func, args, kwargs, MOVES[name]) if name in MOVES and "reduce" not in kwargs else None

    def _operand(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._read(value)
        if isinstance(value, float):
            return array(self.graph.constant(value, (value, _call_site()) if self.shadows.folds else None))
        return array(self.graph.literal(value) if isinstance(value, int) else value)

    def _cast(self, tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
        nodes = self._read(tensor)
        if dtype in (torch.float16, torch.bfloat16) or dtype.is_complex:
            raise UntraceableError(f"computes in {dtype}")
        if dtype == torch.bool and tensor.dtype != torch.bool:
            return _each(truth, nodes)
        return _each(trunc, nodes) if tensor.is_floating_point() and not dtype.is_floating_point else nodes

    def _masked_write(
        self, target: Tensor, indices: list[Tensor | None], value: Tensor, add: bool = False, *_: Any
    ) -> Any:
        """`target[mask] = number` is a choice for each element."""
        mask = indices[0]
        if len(indices) > 1 or mask is None or mask.dtype != torch.bool or self.shadows.varies(value) or add:
            return None
        if value.ndim > target.ndim - mask.ndim:
            return None
        flags = self._read(mask).reshape(*mask.shape, *[1] * (target.ndim - mask.ndim))
        return choose(flags, self._read(value), self._read(target))

    def _moved(self, func: Any, args: tuple, kwargs: dict[str, Any], data: tuple[int, ...]) -> np.ndarray:
        pool = [self.graph.literal(0)]  # What the operation fills in by itself is number 0.

        def numbered(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [numbered(part) for part in value]
            nodes = self._operand(value)
            pool.extend(nodes.flat)
            numbers = torch.arange(len(pool) - nodes.size, len(pool)).view(nodes.shape)
            return numbers if isinstance(value, Tensor) else int(numbers)

        self._refuse_varying([arg for position, arg in enumerate(args) if position not in data])
        numbers = func(*(numbered(arg) if position in data else arg for position, arg in enumerate(args)), **kwargs)
        return array(array(pool)[numbers.numpy()])

    def _summed(self, func: Any, args: tuple, kwargs: dict[str, Any], source: int) -> np.ndarray:
        """An operation that is linear in its source shows where each element goes, if it gets that one alone."""
        self._refuse_varying(args[1:source])
        sums = self._read(args[0])
        for index, node in np.ndenumerate(self._read(args[source])):
            alone = torch.zeros(args[source].shape, dtype=args[0].dtype)
            alone[index] = 1
            weights = func(torch.zeros_like(args[0]), *args[1:source], alone, *args[source + 1 :], **kwargs)
            for place in map(tuple, weights.nonzero().tolist()):
                sums[place] = sums[place] + weights[place].item() * node
        return sums

    def _refuse_varying(self, indices: Any) -> None:
        if any(map(self.shadows.varies, _tensors(indices))):
            raise UntraceableError("indexes by a tensor that depends on the state; torch.where would compile")

    def _decomposed(self, func: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        if func not in _decompositions():
            raise UntraceableError(f"uses {name}, which the compiler does not know")
        was_decomposing = self._decomposing
        with self:
            # Below autograd nothing requires a gradient, so the arguments' cuts are made first.
            cut = [arg.clone() if isinstance(arg, Tensor) and not name.endswith("_") else arg for arg in args]
            self._decomposing = True
            result = _decompositions()[func](*cut, **kwargs)
            self._decomposing = was_decomposing
        if result is NotImplemented:
            raise UntraceableError(f"uses {name}, which the compiler does not know")
        return result


class Escapes(TorchFunctionMode):
    """Refuses the ways of reading a tensor that no dispatch mode sees."""

    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self.shadows = shadows

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if func in ESCAPES and self.shadows.varies(args[0]):
            raise UntraceableError("takes a tensor's values out of PyTorch, as into NumPy or a list")
        if (
            func in FROM_LISTS
            and isinstance(args[-1], list | tuple)
            and any(map(self.shadows.varies, _tensors(args[-1])))
        ):
            raise UntraceableError("copies values into torch.tensor([...]); torch.stack would compile")
        return func(*args, **(kwargs or {}))


def _each(function: Callable[..., Node], *operands: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return array(np.frompyfunc(function, len(operands), 1)(*operands))


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _tensors(part)


def _call_site() -> Any:
    """Where the traced code is. Two settings that happen to be equal are used in different places."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch", __name__)):
        frame = frame.f_back
    return frame.f_code, frame.f_lasti


@functools.cache
def _decompositions() -> Any:
    from torch._decomp import core_aten_decompositions  # Slow to import, and seldom needed.

    return dict(core_aten_decompositions())

"""CUDA graphs: a function's launches are recorded once, and later replayed with no Python between them.

A recorded function may write to its modules' tensors in place. It must not read a value from the device, draw random
numbers, or change a Python object, since a replay would not repeat that.
"""

import contextlib
import gc
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

MAX_GRAPHS = 8  # Beyond this many, the least recently used one is dropped.
Result = TypeVar("Result")
_Call = Callable[["Graphs"], Result]


class Graphs:
    """Without a device, it only calls its functions."""

    def __init__(self, device: torch.device | None = None, warnings: dict[str, None] | None = None) -> None:
        self._capture = CudaCapture(device) if device else None
        self._warnings = {} if warnings is None else warnings
        self._graphs: dict[Hashable, _Graph] = {}
        self._is_running = False
        self._aside: Graphs | None = None

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """The first call with arguments of this kind is a plain one, the second is recorded, and later ones replay.

        Tensors and floats may change from call to call, and the function gets both as tensors. Only 0, 1 and infinity
        stay floats, so that `is_exactly` can branch on them.
        """
        if not self._capture or self._is_running or not all(map(_is_recordable, leaves := _leaves(arguments))):
            return function(*arguments)
        key = function, torch.is_grad_enabled(), *map(_kind, leaves)
        graph = self._graphs.pop(key) if key in self._graphs else _Graph(function, arguments, self._capture)
        self._graphs[key] = graph
        if len(self._graphs) > MAX_GRAPHS:
            del self._graphs[next(iter(self._graphs))]
        self._is_running = True
        try:
            return graph.run(leaves)
        except _CaptureError as error:
            self._warnings[f"A CUDA graph could not be captured, so the run goes on more slowly: {error}"] = None
            self.release()
            return function(*arguments)
        finally:
            self._is_running = False

    def side_by_side(self, first: _Call[Result], second: _Call[Result]) -> tuple[Result, Result]:
        """Two calls that write nothing which the other reads. Each is given the graphs that it must use.

        A small network's kernels leave most of a GPU idle, so the first call gets a stream and memory of its own.
        """
        if self._capture and not self._aside:
            self._aside = Graphs(self._capture.device, self._warnings)
        if not (aside := self._aside) or not aside._capture:
            return first(self), second(self)
        return aside._capture.overlap(lambda: first(aside), lambda: second(self))

    def release(self) -> None:
        """Free the graphs' memory now. They refer to their engine, so only the garbage collector would."""
        self._capture, self._graphs, self._aside = None, {}, None


class _CaptureError(Exception):
    pass


class _Graph:
    """A function with inputs of its own, whose addresses a recording can hold."""

    def __init__(self, function: Callable, arguments: tuple, capture: "CudaCapture") -> None:
        self._capture = capture
        self._numbers = torch.empty(sum(map(_varies, _leaves(arguments))), device=capture.device)
        numbers = iter(self._numbers.unbind())

        def own(leaf: Any) -> Any:
            return torch.empty_like(leaf) if isinstance(leaf, Tensor) else next(numbers) if _varies(leaf) else leaf

        self._function, self._arguments = function, mapped(own, arguments)
        self._inputs = _leaves(self._arguments)
        self._results: Any = None
        self._replay: Callable[[], None] | None = None

    def run(self, leaves: list[Any]) -> Any:
        self._numbers.copy_(torch.tensor([leaf for leaf in leaves if _varies(leaf)]), non_blocking=True)
        for own, leaf in zip(self._inputs, leaves, strict=True):
            if isinstance(leaf, Tensor):
                own.copy_(leaf.detach())
        if self._results is None:
            results, self._results = self._capture.warm_up(self._call), ()
            return _cloned(results)
        if not self._replay:
            try:
                self._results, self._replay = self._capture.record(self._call)
            except RuntimeError as error:
                raise _CaptureError(str(error.__context__ or error).strip().partition("\n")[0]) from error
        self._replay()
        return _cloned(self._results)

    def _call(self) -> Any:
        with _new_autograd_leaves(self._inputs):
            return self._function(*mapped(lambda leaf: leaf, self._arguments))  # It may replace a record's fields.


class CudaCapture:
    """Its graphs share their memory, since each one's results are copied before the next one runs."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._stream, self._pool = device, torch.cuda.Stream(device), torch.cuda.graph_pool_handle()

    def warm_up(self, call: Callable[[], Result]) -> Result:
        """Libraries set themselves up for a stream at its first use, which a recording does not allow."""
        with self._on_own_stream():
            return call()

    def record(self, call: Callable[[], Result]) -> tuple[Result, Callable[[], None]]:
        """Nothing is computed until the replay. `torch.cuda.graph` would stay on its stream after a failure."""
        graph = torch.cuda.CUDAGraph()
        torch.cuda.synchronize(self.device)
        torch.cuda.empty_cache()  # The warm-up's memory, which the pool cannot take over.
        with _undisturbed(), self._on_own_stream():
            graph.capture_begin(self._pool, capture_error_mode="thread_local")
            try:
                return call(), graph.replay
            finally:
                self._end(graph)

    def overlap(self, own: Callable[[], Result], other: Callable[[], Result]) -> tuple[Result, Result]:
        """`own` runs on this stream, and `other` on the usual one."""
        usual = torch.cuda.current_stream(self.device)
        self._stream.wait_stream(usual)
        with torch.cuda.stream(self._stream):
            found = own()
        results = found, other()
        usual.wait_stream(self._stream)
        return results

    def _end(self, graph: torch.cuda.CUDAGraph) -> None:
        try:
            graph.capture_end()
        except RuntimeError:
            with contextlib.suppress(RuntimeError):  # Some releases leave the allocator set on the pool.
                torch._C._cuda_endAllocateToPool(self.device.index, self._pool)
            raise

    @contextlib.contextmanager
    def _on_own_stream(self) -> Iterator[None]:
        usual = torch.cuda.current_stream(self.device)
        self._stream.wait_stream(usual)
        with torch.cuda.stream(self._stream):
            yield
        usual.wait_stream(self._stream)


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """For a capture. The garbage collector could destroy another graph meanwhile, which CUDA does not allow.

    cuBLAS gets a workspace inside the graph's pool, since its usual one is freed with any other graph of the stream.
    """
    collects = gc.isenabled()
    gc.disable()
    torch._C._cuda_clearCublasWorkspaces()
    try:
        yield
    finally:
        torch._C._cuda_clearCublasWorkspaces()
        if collects:
            gc.enable()


@contextlib.contextmanager
def _new_autograd_leaves(inputs: list[Any]) -> Iterator[None]:
    """Swaps in new parameters on the same memory. A loss that the caller holds ties the old ones to another stream."""
    modules = {part for leaf in inputs if isinstance(leaf, nn.Module) for part in leaf.modules()}
    own = [(module, *each) for module in modules for each in module.named_parameters(recurse=False)]
    for module, name, parameter in own:
        setattr(module, name, nn.Parameter(parameter.detach(), parameter.requires_grad))
    try:
        yield
    finally:
        for module, name, parameter in own:
            setattr(module, name, parameter)


def is_exactly(value: float | Tensor | None, *numbers: float | None) -> bool:
    """Compare with 0, 1 or None without a sync. Inside a graph those stay as they are, and other floats are tensors."""
    return not isinstance(value, Tensor) and value in numbers


def on_host(tree: Any) -> Any:
    """The same, with a float for each tensor of one number. The device is waited for once."""
    there = [leaf for leaf in _leaves(tree) if isinstance(leaf, Tensor) and not leaf.is_cpu]
    numbers = iter(torch.stack([leaf.detach().double().reshape(()) for leaf in there]).tolist() if there else ())

    def read(leaf: Any) -> Any:
        return leaf if not isinstance(leaf, Tensor) else float(leaf.detach()) if leaf.is_cpu else next(numbers)

    return mapped(read, tree)


def mapped(change: Callable[[Any], Any], tree: Any) -> Any:
    """Applies `change` to each leaf of nested tuples, lists, dicts and the package's own dataclasses."""
    if isinstance(tree, tuple | list):
        return getattr(tree, "_make", type(tree))([mapped(change, each) for each in tree])
    if isinstance(tree, dict):
        return {name: mapped(change, each) for name, each in tree.items()}
    if hasattr(tree, "__dataclass_fields__") and _is_ours(tree):
        return type(tree)(**{name: mapped(change, getattr(tree, name)) for name in tree.__dataclass_fields__})
    return change(tree)


def _leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, tree)
    return found


def _cloned(tree: Any) -> Any:
    return mapped(lambda leaf: leaf.clone() if isinstance(leaf, Tensor) else leaf, tree)


def _varies(leaf: Any) -> bool:
    return isinstance(leaf, float) and leaf not in (0, 1, math.inf)


def _kind(leaf: Any) -> Hashable:
    return (leaf.shape, leaf.dtype) if isinstance(leaf, Tensor) else float if _varies(leaf) else leaf


def _is_recordable(leaf: Any) -> bool:
    """A user's code may do in Python what a replay would leave out."""
    if isinstance(leaf, nn.Module):
        return all(_is_ours(part) or type(part) is nn.ModuleList for part in leaf.modules())
    return leaf is None or isinstance(leaf, Tensor | int | float) or _is_ours(leaf)


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("apg_bench.")

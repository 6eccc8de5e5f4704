"""Which node each element of a traced tensor is.

Nodes are kept for each storage, not for each tensor. So a view needs no rule, and a write shows through every view.
"""

import numpy as np
import torch
from torch import Tensor

from apg_bench.compiler.graph import Graph, Node, UntraceableError, stop

_stopped = np.frompyfunc(stop, 1, 1)


class Shadows:
    """A tensor that has no nodes is a constant. With `folds`, the graph may depend on such a tensor's values."""

    def __init__(self, graph: Graph, folds: bool) -> None:
        self.graph, self.folds = graph, folds
        self._nodes: dict[int, np.ndarray] = {}
        self._local: dict[int, Tensor] = {}  # Made during the trace, and kept so that no address is used twice.
        self._structural: set[int] = set()  # Zeros and ones that no setting can change.

    def varies(self, tensor: Tensor) -> bool:
        return _key(tensor) in self._nodes

    def note(self, tensor: Tensor, is_structural: bool = False) -> None:
        """A tensor that the function has made, or has written constants to."""
        self._local[_key(tensor)] = tensor
        (self._structural.add if is_structural else self._structural.discard)(_key(tensor))

    def check_writable(self, tensor: Tensor) -> None:
        if tensor.numel() and _key(tensor) not in self._local:
            raise UntraceableError("writes to a tensor that it keeps between steps")

    def read(self, tensor: Tensor, cut: bool = False) -> np.ndarray:
        """With `cut`, no gradient passes to what was read."""
        if not self.varies(tensor):
            return self._constants(tensor)
        nodes = self._view(tensor)
        return np.asarray(_stopped(nodes), dtype=object) if cut else nodes.copy()

    def write(self, tensor: Tensor, nodes: np.ndarray | list[Node]) -> None:
        if not tensor.numel():
            return
        if not self.varies(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            is_whole = tensor.numel() == size
            whole = np.empty(size, object) if is_whole else self._constants(tensor.detach().as_strided([size], [1], 0))
            self._nodes[_key(tensor)], self._local[_key(tensor)] = whole, tensor
        self._view(tensor)[...] = np.asarray(nodes, dtype=object).reshape(tensor.shape)

    def _view(self, tensor: Tensor) -> np.ndarray:
        nodes = self._nodes[_key(tensor)][tensor.storage_offset() :]
        strides = [stride * nodes.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(nodes, tuple(tensor.shape), strides)

    def _constants(self, tensor: Tensor) -> np.ndarray:
        if tensor.numel() > self.graph.limit:
            raise UntraceableError(f"has more than {self.graph.limit:,} scalar operations")
        is_known = self.folds or not tensor.is_floating_point() or _key(tensor) in self._structural
        make = self.graph.literal if is_known else self.graph.constant
        make = self.graph.adjustable if hasattr(tensor, "is_adjustable") else make
        values = torch.flatten(tensor.detach()).tolist()
        return np.array([make(value) for value in values], dtype=object).reshape(tensor.shape)


def adjustable(value: float) -> Tensor:
    """A number that the generated code never depends on, even if it is 1 or equals another."""
    tensor = torch.tensor(value, dtype=torch.float64, device="cpu")
    vars(tensor)["is_adjustable"] = True
    return tensor


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()

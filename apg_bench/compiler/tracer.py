"""Run a PyTorch function once, and record every number that it computes in a graph."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from apg_bench.compiler.branches import BRANCH as BRANCH
from apg_bench.compiler.branches import BranchDecisions, Equals, RetraceError, Summary
from apg_bench.compiler.calls import ESCAPES as ESCAPES
from apg_bench.compiler.calls import FROM_LISTS as FROM_LISTS
from apg_bench.compiler.calls import Escapes as Escapes
from apg_bench.compiler.calls import tensors_in
from apg_bench.compiler.custom import CustomGradients
from apg_bench.compiler.elementwise import maximum, truth
from apg_bench.compiler.graph import Graph, Loop, Node, UntraceableError, equal
from apg_bench.compiler.loops import Values
from apg_bench.compiler.native import Native
from apg_bench.compiler.rules import BITWISE as BITWISE
from apg_bench.compiler.rules import MOVES as MOVES
from apg_bench.compiler.rules import PUTS, Rules, each
from apg_bench.compiler.rules import SUMS_INTO as SUMS_INTO
from apg_bench.compiler.shadows import Shadows
from apg_bench.compiler.source_lines import call_path, innermost_line, within_trace
from apg_bench.compiler.summaries import summary_of

STRUCTURAL = {form for name in ("zeros", "ones", "empty") for form in (name, f"{name}_like", f"new_{name}")}
STRUCTURAL |= {"eye", "empty_strided"}
SHAPE_ONLY = STRUCTURAL | {"full_like", "new_full"}
_COUPLES = "couples envs, as `any`, `all` or `sum` without a dimension does; keep the first dimension"


class OneEnvError(UntraceableError):
    """What was met can be judged only from a trace of two envs."""


class Tracer(TorchDispatchMode):
    """Each operation runs as usual, which gives its outputs' shapes and types, and then its rule gives their nodes."""

    def __init__(self, graph: Graph, folds: bool, envs: int = 1, course: BranchDecisions | None = None) -> None:
        super().__init__()
        self.graph, self.shadows = graph, Shadows(graph, folds)
        self.scope: Loop | None = None
        self.error: Exception | None = None  # The first. The traced code may catch it, and TorchScript wraps it.
        self.is_passive = False  # If set, it records nothing, and runs the code only to see whether that raises.
        self.selects: str | None = None  # Where it first takes x[mask].
        self.float64: str | None = None  # Where it first computes in float64.
        self._envs, self._decisions = envs, course or BranchDecisions({}, set())
        self._rules = Rules(self.shadows, self._read, self._fault)
        self.custom = CustomGradients(self, self._decisions.hooked)
        self._summaries: dict[int, Summary] = {}
        self._flags = Equals()
        self._faults: list[Node] = []  # Of the present scope.
        self._decomposing, self._script_branches = False, -1

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or the first operation would import torch._dynamo, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if self.is_passive:
            return func(*args, **(kwargs or {}))
        try:
            result = self._dispatched(func, func.overloadpacket.__name__, args, kwargs or {})
        except (UntraceableError, RetraceError) as error:
            raise self.noted(error) from None
        if isinstance(result, list | tuple):
            return type(result)([self.custom.numbered(part) for part in result])
        return self.custom.numbered(result)

    def _dispatched(self, func: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError(f"draws random numbers ({name}); set noise_dim, and use step()'s third argument")
        if name == "_linalg_check_errors":
            return None
        is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags
        if name != "lift_fresh" and is_view:
            return func(*args, **kwargs)
        if name.endswith("_") or "out" in kwargs:
            self.shadows.check_writable(kwargs.get("out", args[0]))
        if name in SHAPE_ONLY or name == "lift_fresh" or not any(map(self.shadows.varies, tensors_in([args, kwargs]))):
            result = func(*args, **kwargs)
            for tensor in tensors_in(result):
                self.shadows.note(tensor.zero_() if "empty" in name else tensor, name in STRUCTURAL)
            return result
        if name == "_local_scalar_dense":
            return self._branch(args[0])
        if name == "_assert_async":
            return self._assert(args[0], True)
        if name in ("equal", "allclose", "is_nonzero"):
            raise UntraceableError(BRANCH)
        if "out" in kwargs:
            raise UntraceableError(f"passes out= to {name}; its result would compile")
        if summary := summary_of(name, args, self._summaries, self.nodes_of):
            self._summaries[id(result := func(*args, **kwargs))] = summary
            self.shadows.write(result, [self.graph.leaf("summary", None, None)])
            return result
        if name == "sum" and self._envs > 1 and args[1:] == () and self._spans_envs(args[0]):
            # `autograd.grad(energy.sum(), q)` never reads this sum over the envs.
            self.shadows.write(result := func(*args, **kwargs), [self.graph.leaf("summary", None, None)])
            return result
        if name == "nonzero":
            return self._nonzero(args[0])
        if name == "masked_select":
            x, mask = torch.broadcast_tensors(*args)
            return self._dispatched(torch.ops.aten.index.Tensor, "index", (x, [mask]), {})
        if name == "index" or (name.removesuffix("_") in PUTS and not self._rules.is_masked_fill(*args)):
            args = args[0], self._without_masks(args[1]), *args[2:]
        return self._computed(func, name, args, kwargs)

    def _computed(self, func: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        nodes = self._rules.nodes(func, name.removesuffix("_"), args, kwargs)
        if nodes is None:
            return self._decomposed(func, name, args, kwargs)
        result = func(*args, **kwargs)
        for tensor, part in zip(tensors_in(result), nodes if isinstance(nodes, tuple) else [nodes], strict=False):
            is_sum_of_flags = tensor.dtype == torch.bool and name.removesuffix("_") in ("add", "sum")
            self.shadows.write(tensor, each(truth, part) if is_sum_of_flags else part)
            if tensor.dtype == torch.float64 and not self.float64:
                self.float64 = innermost_line()
        return result

    def _decomposed(self, func: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        unknown = UntraceableError(f"uses {name}, which the compiler does not know; write it in simpler operations")
        if func not in _decompositions():
            raise unknown
        was_decomposing = self._decomposing
        with self:
            # Below autograd nothing requires a gradient, so the arguments' cuts are made first.
            is_copied = [isinstance(arg, Tensor) and self.shadows.varies(arg) and name[-1] != "_" for arg in args]
            cut = [arg.clone() if copied else arg for arg, copied in zip(args, is_copied, strict=True)]
            self._decomposing = True
            result = _decompositions()[func](*cut, **kwargs)
            self._decomposing = was_decomposing
        if result is NotImplemented:
            raise unknown
        return result

    # Reading and writing nodes

    def nodes_of(self, tensor: Tensor) -> list[Node]:
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            return list(self._read(tensor).flat)

    def _spans_envs(self, tensor: Tensor) -> bool:
        return len({node.envs for node in self.nodes_of(tensor)} - {0}) > 1

    def holding(self, like: Tensor, nodes: list[Node]) -> Tensor:
        """A copy of a tensor that has these nodes."""
        with torch._C._DisableTorchDispatch():
            tensor = like.clone(memory_format=torch.contiguous_format)
        self.shadows.write(tensor, nodes)
        return self.custom.numbered(tensor)

    def _read(self, tensor: Tensor) -> np.ndarray:
        # Autograd has already worked out what `detach`, `.data` and `no_grad` cut. A leaf was cut on its way.
        is_cut = not tensor.requires_grad or (tensor if tensor._base is None else tensor._base).is_leaf
        nodes = self.shadows.read(tensor, cut=is_cut and not self._decomposing)
        if nodes.size and (scope := nodes.flat[0].scope) and scope.is_closed:
            raise UntraceableError("uses a tensor from inside repeat() that the substep does not return")
        if nodes.size and nodes.flat[0].op == "summary":
            raise UntraceableError(_COUPLES)
        return nodes

    # Loops

    def loop(self, body: Callable[..., Values], times: int, values: Values, is_gated: bool = False) -> Values:
        """`repeat`, with its body traced once."""
        if self.is_passive:
            return body(*values)
        graph, outer_block, outer_faults = self.graph, self.graph.block, self._faults
        loop, carried = Loop(self.scope, times, is_gated=is_gated), []
        for value in values:
            has_gradient = torch.is_grad_enabled() and value.is_floating_point()
            source = value if value.requires_grad else value.detach().requires_grad_(has_gradient)
            nodes = [graph.carry(loop, node, has_gradient) for node in self.nodes_of(value)]
            carried.append(self.holding(source, nodes))
        self.scope, graph.block, self._faults = loop, loop if loop.is_block else outer_block, []
        following = body(*carried)
        if self.is_passive:
            return following
        updated = [node for value in following for node in self.nodes_of(value)]
        if fault := self.fault():
            updated.append(maximum(graph.carry(loop, graph.literal(0)), fault * (loop.carried[0] if is_gated else 1)))
        results = iter(graph.close(loop, updated))
        self.scope, graph.block, self._faults = loop.parent, outer_block, outer_faults
        held = tuple(self.holding(value, [next(results) for _ in range(value.numel())]) for value in following)
        self._faults += results
        return held

    # Native code

    def native_call(self, native: Native, inputs: Tensor) -> Tensor:
        """[env, input] -> [env, output]. The trace goes on with zeros for their values."""
        zeros = 0 * inputs[:, :1].expand(-1, native.outputs)
        if self.is_passive:
            return zeros
        nodes, size = self.nodes_of(inputs), inputs.shape[1]
        calls = (nodes[first : first + size] for first in range(0, len(nodes), size))
        outputs = [node for args in calls for node in self.graph.call("call", native, args, native.outputs)]
        return self.holding(zeros, outputs)

    def shield(self, x: Tensor) -> Tensor:
        if self.is_passive:
            return x
        return self.holding(x, [self.graph.apply("shield", node) for node in self.nodes_of(x)])

    # Faults, branches and masks

    def fault(self) -> Node | None:
        """Whether the first env has had an index out of range, or a failed assertion, in the present scope."""
        return functools.reduce(maximum, self._faults) if self._faults else None

    def _fault(self, flag: Node) -> None:
        while flag.guard:
            flag = self.graph.apply("merged", flag.guard, flag, 0)
        if flag.envs <= 1 and flag.known != 0:
            self._faults.append(flag)

    @contextlib.contextmanager
    def ignoring_faults(self) -> Iterator[None]:
        faults, self._faults = self._faults, []
        yield
        self._faults = faults

    def _branch(self, condition: Tensor) -> bool:
        if condition.dtype != torch.bool:
            raise UntraceableError(BRANCH)
        self._script_branches += self._script_branches >= 0
        site, natural = (call_path(), self._script_branches), bool(condition)
        if site == self._decisions.probed:
            self.is_passive = True
            return bool(condition.logical_not_())  # The code may ask it again.
        summary = self._summaries.get(id(condition))
        way = self._decisions.way(site, natural, summary, innermost_line())
        if self._decisions.raising[site] is not None:
            self._assert(condition, way)
        elif summary:
            self.need_two_envs()
            if {node.envs for node, _ in summary.facts} - {0} not in (set(), {1, 2}):
                raise UntraceableError(BRANCH)  # It asks about one env.
        return way

    def _assert(self, condition: Tensor, wanted: bool) -> None:
        if not (summary := self._summaries.get(id(condition))):
            self._fault(equal(self.nodes_of(condition)[0], float(not wanted)))
        elif summary.quiet != wanted:
            raise UntraceableError(_COUPLES)
        else:
            for node, value in summary.facts:
                self._fault(1 - equal(node, value))

    def _without_masks(self, indices: list[Tensor | None]) -> list[Tensor | None]:
        if not any(index is not None and self.shadows.varies(index) for index in indices):
            return indices
        found: list[Tensor | None] = []
        for index in indices:
            found += self._nonzero(index).unbind(1) if index is not None and index.dtype == torch.bool else [index]
        return found

    def _nonzero(self, mask: Tensor) -> Tensor:
        """As if every element were selected. Each keeps its flag, which decides whether it is written back."""
        if not self.shadows.varies(mask):
            return mask.nonzero()
        self.need_two_envs()
        self.selects = self.selects or innermost_line()
        flags = self._read(mask) if mask.dtype == torch.bool else each(truth, self._read(mask))
        flags = each(self._flags.first_like, flags)  # `x[x > 1] -= y[x > 1]` has two constants, and means one mask.
        if self._decisions.selects_nothing:
            self._decisions.assumed += [(flag, 0.0) for flag in flags.flat]
            flags = np.full(flags.shape, self.graph.literal(0))
        places = torch.tensor(each(lambda flag: flag.known != 0, flags).astype(bool)).nonzero()
        nodes = [self.graph.apply("selected", index, flags[*place]) for place in places.tolist() for index in place]
        self.shadows.write(places, nodes)
        return places

    # Errors

    def need_two_envs(self) -> None:
        if self._envs < 2:
            raise OneEnvError("needs a trace of two envs")

    @contextlib.contextmanager
    def in_script(self) -> Iterator[None]:
        """Python's stack does not tell a script's branches apart, so they are counted."""
        before, self._script_branches = self._script_branches, 0
        yield
        self._script_branches = before

    def noted(self, error: Exception) -> Exception:
        if isinstance(error, UntraceableError):
            error.at(innermost_line([*within_trace(), *traceback.extract_tb(error.__traceback__)]))
        self.error = self.error or error
        return error

    @contextlib.contextmanager
    def noting_errors(self) -> Iterator[None]:
        try:
            yield
        except (UntraceableError, RetraceError) as error:
            raise self.noted(error) from None


@functools.cache
def _decompositions() -> Any:
    from torch._decomp import core_aten_decompositions, get_decompositions  # Slow to import, and seldom needed.

    aten = torch.ops.aten
    more = get_decompositions([aten.native_group_norm, aten.count_nonzero, aten.xlogy, aten.erfc])
    return {**more, **core_aten_decompositions()}

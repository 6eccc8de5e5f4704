"""From a PyTorch function to the C++ of its forward and reverse passes."""

import functools
import hashlib
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from apg_bench.compiler.emit import Emitter, Tape, needed
from apg_bench.compiler.graph import MAX_NODES, Graph, Node, UntraceableError
from apg_bench.compiler.loops import traced_loop
from apg_bench.compiler.reverse import reverse
from apg_bench.compiler.tracer import Escapes, Tracer
from apg_bench.paths import PACKAGE

SMALL_NODES = 4000  # Up to this size, no value of a float constant can change the code.


@dataclass(frozen=True)
class Function:
    """`call` maps tensors [env, size] to tensors [env, ...], and treats every env alike and alone."""

    call: Callable[..., Sequence[Tensor]]
    inputs: tuple[int, ...]  # Their sizes.
    differentiable: tuple[int, int]  # How many of the first inputs, and of the first outputs, have gradients.


@dataclass(frozen=True)
class Program:
    """Two C++ functions of one env's inputs and outputs, laid end to end.

    forward(p, in, _, out, tape) fills the outputs and the tape. backward(p, in, d_out, d_in, tape) follows it.
    """

    function: Function
    outputs: tuple[int, ...]  # Their sizes.
    forward: str
    backward: str
    constants: Tensor  # The table `p`.
    tape_size: int
    operations: int  # Of the forward pass, with a loop's body counted once.

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The numbers in `in`, `out`, `d_in` and `d_out`."""
        inputs, (given, taken) = self.function.inputs, self.function.differentiable
        return sum(inputs), sum(self.outputs), sum(inputs[:given]), sum(self.outputs[:taken])

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256((self.forward + self.backward).encode()).hexdigest()[:32]


def trace(function: Function, example: Sequence[Tensor]) -> Program:
    """Trace on the example's envs, and keep the first's graph. More than one env shows whether they are coupled."""
    graph, inputs, outputs = _record(function, example, Graph(), folds=True)
    if len(graph.nodes) <= SMALL_NODES * len(example[0]):
        graph, inputs, outputs = _record(function, example, Graph(MAX_NODES), folds=False)
    given, taken = function.differentiable
    differentiable = _joined(outputs[:taken])
    cotangents = [graph.leaf("input", f"d_out[{index}]", None) for index in range(len(differentiable))]
    gradients = reverse(graph, differentiable, cotangents, _joined(inputs[:given]))

    saves = {node.value for node in needed(gradients) if node.op == "saved"}
    tape, constants = Tape(saves), dict[Node, int]()
    forward = Emitter(graph, _joined(outputs), saves, tape, constants)
    sources = (
        forward.source("forward"),
        Emitter(graph, gradients or [graph.literal(0)], set(), tape, constants).source("backward"),
    )
    table = torch.tensor([*(node.value for node in constants), 0], dtype=torch.float64).float()
    return Program(function, tuple(map(len, outputs)), *sources, table, tape.sizes[None], len(forward.live))


def _record(
    function: Function, example: Sequence[Tensor], graph: Graph, folds: bool
) -> tuple[Graph, list[list[Node]], list[list[Node]]]:
    """The nodes of the first env's inputs and outputs."""
    tracer, arguments, inputs, offset = Tracer(graph, folds), [], [], 0
    with torch.enable_grad():
        for position, (values, size) in enumerate(zip(example, function.inputs, strict=True)):
            has_gradient = position < function.differentiable[0]
            arguments.append(
                values.detach().float().requires_grad_(has_gradient).clone(memory_format=torch.contiguous_format)
            )
            names = [f"in[{offset + index}]" for index in range(size)]
            nodes = [
                graph.leaf("input", name, None, has_gradient, 1 << env) for env in range(len(values)) for name in names
            ]
            tracer.shadows.write(arguments[-1], nodes)
            inputs.append(nodes[:size])
            offset += size
        token = traced_loop.set(tracer.loop)
        try:
            with Escapes(tracer.shadows), tracer:
                results = function.call(*arguments)
        except UntraceableError as error:
            error.place = innermost_line(traceback.extract_tb(error.__traceback__))
            raise
        finally:
            traced_loop.reset(token)
    if custom := custom_functions(results):
        raise UntraceableError(f"uses {', '.join(sorted(custom))}, a custom autograd.Function")
    outputs = [tracer.nodes_of(result[0]) for result in results]
    if any(node.envs > 1 for node in _joined(outputs)):
        raise UntraceableError("couples envs: one env's result comes from another's state")
    return graph, inputs, outputs


def _joined(lists: Sequence[Sequence[Node]]) -> list[Node]:
    return [node for nodes in lists for node in nodes]


def innermost_line(frames: traceback.StackSummary | None = None) -> str | None:
    """file:line of the innermost call that is neither PyTorch's nor this package's."""
    libraries = str(Path(torch.__file__).parent), str(PACKAGE), str(Path(traceback.__file__).parent / "contextlib.py")
    for frame in reversed(frames or traceback.extract_stack()):
        if not frame.filename.startswith(libraries) and "site-packages/numpy" not in frame.filename:
            return f"{frame.filename}:{frame.lineno}"
    return None


def custom_functions(outputs: Sequence[Tensor]) -> set[str]:
    """The names of the custom `autograd.Function`s behind these tensors."""
    waiting, seen = [output.grad_fn for output in outputs], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    custom = torch.autograd.function.BackwardCFunction
    return {node.name().removesuffix("Backward") for node in seen if isinstance(node, custom)}

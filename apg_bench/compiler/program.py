"""From a PyTorch function to the C++ of its forward and reverse passes."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from apg_bench.compiler.branches import BranchDecisions, Recording, explore
from apg_bench.compiler.custom import describe_hidden, hidden_gradient
from apg_bench.compiler.emit import Emitter, Tape, needed
from apg_bench.compiler.graph import MAX_NODES, Graph, Node, UntraceableError, via, where
from apg_bench.compiler.loops import traced_loop
from apg_bench.compiler.native import Native, traced_call, traced_shield
from apg_bench.compiler.reverse import reverse
from apg_bench.compiler.source_lines import innermost_line as innermost_line
from apg_bench.compiler.tracer import Escapes, Tracer

SMALL_NODES = 4000  # Up to this size, no value of a float constant can change the code.
_USUAL_TURNS = 3  # A guess at the iterations of a loop that can end early.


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
    frame_size: int = 0  # The numbers that a pass keeps for itself.
    float64: str | None = None  # Where the function computes in float64, which the code does not.
    work: int = 0  # The operations that the forward pass makes, with a loop's body counted for each turn.
    natives: tuple[Native, ...] = ()
    adjustable: tuple[int, ...] = ()  # The indices of the constants that are weights.

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The numbers in `in`, `out`, `d_in` and `d_out`."""
        inputs, (given, taken) = self.function.inputs, self.function.differentiable
        return sum(inputs), sum(self.outputs), sum(inputs[:given]), sum(self.outputs[:taken])

    @functools.cached_property
    def digest(self) -> str:
        sources = self.forward, self.backward, *(native.source() for native in self.natives)
        return hashlib.sha256("".join(sources).encode()).hexdigest()[:32]


def trace(function: Function, example: Sequence[Tensor]) -> Program:
    """Trace on the example's envs, and keep the first's graph. More than one env shows whether they are coupled."""
    recording = explore(functools.partial(record_trace, function, example, True))
    has_native = any(node.op == "call" for node in recording.graph.nodes)  # Its code holds its constants anyway.
    if len(recording.graph.nodes) <= SMALL_NODES * len(example[0]) and not has_native:
        recording = explore(functools.partial(record_trace, function, example, False))
    graph, inputs, outputs, _, float64 = recording
    given, taken = function.differentiable
    differentiable = _joined(outputs[:taken])
    cotangents = [graph.leaf("input", f"d_out[{index}]", None) for index in range(len(differentiable))]
    gradients = reverse(graph, differentiable, cotangents, _joined(inputs[:given]))

    saves = {node.value for node in needed(gradients) if node.op == "saved"}
    saves |= {node for node in needed([*_joined(outputs), *saves]) if node.op == "call"}  # Each keeps something.
    tape, constants = Tape(saves), {(where_tables_begin := graph.constant(0)): 0}
    forward = Emitter(graph, _joined(outputs), saves, tape, constants)
    backward = Emitter(graph, gradients or [graph.literal(0)], set(), tape, constants)
    sources = forward.source("forward"), backward.source("backward")
    where_tables_begin.value = len(constants)
    numbers = torch.tensor([node.value for node in constants], dtype=torch.float64).float()
    table = torch.cat([numbers, *(looked_up for _, looked_up in graph.tables.values())])
    weights = tuple(index for index, node in enumerate(constants) if node in graph.adjustables)
    operations = sum(map(_size, forward.live))
    sizes = tape.sizes[None], operations, max(forward.frame_size, backward.frame_size)
    work = sum(_size(node) * _turns(node) for node in forward.live)
    return Program(
        function, tuple(map(len, outputs)), *sources, table, *sizes, float64, work, tuple(forward.natives), weights
    )


def record_trace(function: Function, example: Sequence[Tensor], folds: bool, decisions: BranchDecisions) -> Recording:
    """The nodes of the first env's inputs and outputs."""
    tracer = Tracer(graph := Graph(MAX_NODES * len(example[0])), folds, len(example[0]), decisions)
    arguments, inputs = _arguments(function, example, tracer)
    results = _traced_call(function, arguments, tracer)
    if tracer.is_passive:
        return Recording(graph, [], [], None, None)
    if hidden := hidden_gradient(results, tracer.custom.traced):
        if torch.is_anomaly_enabled():
            raise describe_hidden(hidden)
        with warnings.catch_warnings(action="ignore"), torch.autograd.detect_anomaly(check_nan=False):
            return record_trace(
                function, example, folds, BranchDecisions(decisions.raising, decisions.hooked, decisions.turned)
            )
    outputs = [tracer.nodes_of(result[0]) for result in results]
    if any(node.envs > 1 for node in _joined(outputs)):
        raise UntraceableError("couples envs: one env's result comes from another's state")
    if any(node.guard for node in _joined(outputs)):
        why = "returns x[mask], whose size depends on the state; torch.where would compile"
        raise UntraceableError(why).at(tracer.selects)
    if fault := tracer.fault():  # PyTorch would raise. NaN makes the run stop, and look there for the reason.
        for nodes in outputs[: function.differentiable[1] or 1]:
            nodes[:] = [via(where(fault, float("nan"), node), node) for node in nodes]
    return Recording(graph, inputs, outputs, tracer.selects, tracer.float64)


def _arguments(function: Function, example: Sequence[Tensor], tracer: Tracer) -> tuple[list[Tensor], list[list[Node]]]:
    """The tensors to call it on, and the first env's nodes of each."""
    arguments, inputs = [], list[list[Node]]()
    for position, (values, size) in enumerate(zip(example, function.inputs, strict=True)):
        has_gradient = position < function.differentiable[0]
        names = [f"in[{len(_joined(inputs)) + index}]" for index in range(size)]
        envs = range(len(values))
        nodes = [tracer.graph.leaf("input", name, None, has_gradient, 1 << env) for env in envs for name in names]
        with torch.enable_grad():
            arguments.append(tracer.holding(values.detach().float().requires_grad_(has_gradient), nodes))
        inputs.append(nodes[:size])
    return arguments, inputs


def _traced_call(function: Function, arguments: list[Tensor], tracer: Tracer) -> Sequence[Tensor]:
    hooks: dict[Any, Any] = {traced_loop: tracer.loop, traced_call: tracer.native_call, traced_shield: tracer.shield}
    tokens = [variable.set(hook) for variable, hook in hooks.items()]
    try:
        escapes = Escapes(tracer.shadows, tracer)
        with torch.enable_grad(), tracer.custom.intercepting(), escapes, tracer, tracer.noting_errors():
            results = function.call(*arguments)
    except Exception as error:
        if tracer.error is None or tracer.error is error:
            raise
    finally:
        for token in tokens:
            token.var.reset(token)
    if tracer.error:
        raise tracer.error
    return results


def _size(node: Node) -> int:
    return node.value[0].work if node.op == "call" else 1


def _turns(node: Node) -> int:
    count, loop = 1, node.scope
    while loop:
        count, loop = count * (min(loop.times, _USUAL_TURNS) if loop.is_gated else loop.times), loop.parent
    return count


def _joined(lists: Sequence[Sequence[Node]]) -> list[Node]:
    return [node for nodes in lists for node in nodes]


def custom_functions(outputs: Sequence[Tensor]) -> set[str]:
    """The names of the custom `autograd.Function`s behind these tensors."""
    waiting, seen = [output.grad_fn for output in outputs], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    custom = torch.autograd.function.BackwardCFunction
    return {node.name().removesuffix("Backward") for node in seen if isinstance(node, custom)}

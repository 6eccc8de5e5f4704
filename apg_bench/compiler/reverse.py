"""The reverse pass of a graph, as more nodes of that graph.

It computes the forward values again. A loop's carried values and results, and whatever has no gradient, come from the
tape that the forward pass fills instead: so no loop runs forwards twice, and detached work is done once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import compress

from apg_bench.compiler.graph import CustomGradient, Graph, Loop, Node, Operand, cos, equal, exp, log, power, sin, where

Adjoints = dict[Node, Node]


def _tie(a: Node, b: Node, g: Node) -> Node:
    """The share of `a` in max(a, b). PyTorch splits a tie in half."""
    return where(a < b, 0, where(equal(a, b), 0.5 * g, g))


def _atan2(g: Node, _: Node, y: Node, x: Node) -> tuple[Node, Node]:
    square = x * x + y * y
    share = g * where(equal(square, 0), 0, 1 / square)
    return share * x, -share * y


def _pow(g: Node, y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    return where(equal(b, 0), 0, g * b * power(a, b - 1)), g * where(equal(a, 0) * (b >= 0), 0, y * log(a))


# (the output's adjoint, the output, the arguments) -> the arguments' adjoints
DERIVATIVES: dict[str, Callable[..., tuple[Operand | None, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b) * y),
    "neg": lambda g, y, a: (-g,),
    "abs": lambda g, y, a: (g * ((a > 0) - (a < 0)),),
    "sqrt": lambda g, y, a: (g / (y + y),),
    "exp": lambda g, y, a: (g * y,),
    "log": lambda g, y, a: (g / a,),
    "sin": lambda g, y, a: (g * cos(a),),
    "cos": lambda g, y, a: (-g * sin(a),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "erf": lambda g, y, a: (g * exp(-a * a) * (2 / math.sqrt(math.pi)),),
    "pow": _pow,
    "atan2": _atan2,
    "max": lambda g, y, a, b: (_tie(a, b, g), _tie(b, a, g)),
    "min": lambda g, y, a, b: (_tie(b, a, g), _tie(a, b, g)),
    "where": lambda g, y, condition, a, b: (None, where(condition, g, 0), where(condition, 0, g)),
    "via": lambda g, y, value, surrogate: (None, g),
    "selected": lambda g, y, value, flag: (where(flag, g, 0), None),
    "merged": lambda g, y, flag, new, old: (None, where(flag, g, 0), where(flag, 0, g)),
    "shield": lambda g, y, value: (where(abs(g) < math.inf, g, 0),),
    "given": lambda g, y, value: (None,),
}


def reverse(graph: Graph, outputs: list[Node], cotangents: list[Node], inputs: list[Node]) -> list[Node]:
    """The gradient in `inputs` of the sum of `outputs` times `cotangents`."""
    graph.limit *= 8
    for node in graph.nodes:
        node.envs, node.guard = 0, None  # They have been checked, and would only refuse a sum of gradients.
    adjoints = _Reversal(graph).through(None, None, zip(outputs, cotangents, strict=True))
    return [adjoints.get(node, graph.literal(0)) for node in inputs]


class _Reversal:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.members: dict[Loop | None, list[Node]] = defaultdict(list)
        for node in graph.nodes:
            self.members[node.scope].append(node)
        self.replayed: dict[Node, Node] = {}
        self.read = {arg for node in graph.nodes for arg in _read_by(node)}

    def through(self, scope: Loop | None, back: Loop | None, seeds: Iterable[tuple[Node, Node]]) -> Adjoints:
        """Go back through one scope's nodes, inside the loop `back`."""
        for node in self.members[scope]:
            self.replayed[node] = self._replay(node, back)
        adjoints: Adjoints = {}
        _add(adjoints, seeds)
        for node in reversed(self.members[scope]):
            if node.op == "loop":
                self._through_loop(node.value, back, adjoints)
            elif node.op == "custom":
                self._through_custom(node.value, adjoints)
            elif node.op == "call":
                self._through_call(node, adjoints)
            elif node.args and node in adjoints and node.op != "output":
                values = [self.replayed[each] for each in (node, *node.args)]
                _add(adjoints, zip(node.args, DERIVATIVES[node.op](adjoints[node], *values), strict=True))
        return adjoints

    def _replay(self, node: Node, back: Loop | None) -> Node:
        is_detached = node.args and node.op != "given" and not any(arg.has_gradient for arg in node.args)
        if node.op in ("carried", "result", "call", "output") or is_detached:
            return self.graph.leaf("saved", node, back)
        if node.op in ("stop", "via", "selected", "given", "shield"):
            return self.replayed[node.args[0]]
        return self._applied(node, [self.replayed[arg] for arg in node.args]) if node.args else node

    def _applied(self, node: Node, args: list[Node]) -> Node:
        """The reverse pass keeps no account of selections."""
        return args[0] if node.op == "selected" else self.graph.apply({"merged": "where"}.get(node.op, node.op), *args)

    def _through_custom(self, custom: CustomGradient, adjoints: Adjoints) -> None:
        """Its traced backward, with the true adjoints in place of the cotangents."""
        if not any(output in adjoints for output in custom.outputs):
            return
        pairs = zip(custom.cotangents, custom.outputs, strict=True)
        actual = {cotangent: adjoints.get(output, self.graph.literal(0)) for cotangent, output in pairs}
        for node in custom.body:
            if any(arg in actual for arg in node.args):
                actual[node] = self._applied(node, [actual.get(arg) or self.replayed[arg] for arg in node.args])
        gradients = (actual.get(node) or self.replayed[node] for node in custom.gradients)
        _add(adjoints, zip(custom.inputs, gradients, strict=True))

    def _through_call(self, call: Node, adjoints: Adjoints) -> None:
        native, outputs = call.value
        if not any(output in adjoints for output in outputs):
            return
        inputs = call.args[: len(call.args) - native.guesses]
        cotangents = [adjoints.get(output, self.graph.literal(0)) for output in outputs]
        args = [self.replayed[call], *(self.replayed[node] for node in inputs), *cotangents]
        _add(adjoints, zip(inputs, self.graph.call("reverse", native, args, len(inputs)), strict=True))

    def _through_loop(self, loop: Loop, parent: Loop | None, adjoints: Adjoints) -> None:
        """The reverse loop carries the carried values' adjoints, and a sum for each node that the body reads."""
        if not any(result in adjoints for result in loop.results):
            return
        graph, zero, back = self.graph, self.graph.literal(0), Loop(parent, loop.times, reverses=loop)
        carried = [graph.carry(back, adjoints.get(result, zero)) for result in loop.results]
        outer_block, graph.block = graph.block, back if loop.is_block else graph.block
        # A value that neither the next turn nor anything after the loop differentiates has no adjoint to carry.
        pairs = zip(loop.carried, loop.results, strict=True)
        matters = [node in self.read or result in adjoints for node, result in pairs]
        inside = self.through(loop, back, compress(zip(loop.updated, carried, strict=True), matters))
        read = [node for node in inside if node.scope is not loop]
        if loop.is_block:  # For an env that does not need it, a block may compute NaN.
            inside |= {node: where(self.replayed[loop.carried[0]], inside[node], 0) for node in read}
        sums = [graph.carry(back, zero) + inside[node] for node in read]
        graph.block, back.turns = outer_block, loop.turns and graph.leaf("saved", loop.turns, parent)
        results = graph.close(back, [*(inside.get(node, zero) for node in loop.carried), *sums])
        _add(adjoints, zip([*loop.initial, *read], results, strict=True))


def _read_by(node: Node) -> Sequence[Node]:
    """The nodes to which it may pass an adjoint."""
    if node.op == "loop":
        return [*node.value.initial, *node.value.updated]
    if node.op == "custom":
        return node.value.inputs
    return node.args if node.has_gradient else ()


def _add(adjoints: Adjoints, terms: Iterable[tuple[Node, Operand | None]]) -> None:
    for node, term in terms:
        if node.has_gradient and isinstance(term, Node) and term.known != 0:
            adjoints[node] = adjoints[node] + term if node in adjoints else term

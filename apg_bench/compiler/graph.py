"""The scalar graph: one node for each number that one env computes. Truth values are the floats 0 and 1."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_NODES = 400_000
_MAX_TABLES = 2**24  # Numbers. A float holds every index up to here.

# Every operation of the graph, as it acts on constants.
EVALUATE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "eq")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "floor", "round")},
    "div": np.divide,
    "pow": np.power,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    "erf": math.erf,
    "where": lambda condition, a, b: a if condition else b,
    "stop": lambda value: value,  # It has no gradient.
    "via": lambda value, surrogate: value,  # It has the surrogate's gradient.
    "selected": lambda value, flag: value,  # An element of x[mask], which exists only where its flag is set.
    "shield": lambda value: value,  # It passes on only a finite gradient.
    "merged": lambda flag, new, old: new if flag else old,  # x[mask] = new
}
FLAT = {"lt", "le", "eq", "floor", "round", "stop", "lookup"}  # These pass on no gradient.
COMMUTATIVE = {"add", "mul", "eq"}


class UntraceableError(Exception):
    """Why a function cannot be compiled, as a phrase that follows "it"."""

    place: str | None = None  # file:line

    def at(self, place: str | None) -> UntraceableError:
        self.place = self.place or place
        return self

    def __str__(self) -> str:
        return f"{self.args[0]} ({self.place})" if self.place else self.args[0]


@dataclass(eq=False)
class Loop:
    """A body that runs so many times. Each carried node is first its `initial`, and then its `updated` node.

    A gated loop ends early, once its first carried node is zero in every env of the vector.
    """

    parent: Loop | None
    times: int
    reverses: Loop | None = None  # The loop whose iterations this one visits backwards.
    carried: list[Node] = field(default_factory=list)
    initial: list[Node] = field(default_factory=list)
    updated: list[Node] = field(default_factory=list)
    results: list[Node] = field(default_factory=list)
    is_closed: bool = False
    is_gated: bool = False
    turns: Node | None = None  # How many iterations a gated loop made, which its reverse needs.

    def __post_init__(self) -> None:
        self.depth: int = self.parent.depth + 1 if self.parent else 1

    @property
    def is_block(self) -> bool:
        """It runs once or not at all."""
        return self.is_gated and self.times == 1


@dataclass(eq=False)
class CustomGradient:
    """A traced backward. `body` computes the inputs' `gradients` from `cotangents`, which stand for the outputs'."""

    inputs: list[Node]
    outputs: list[Node]
    cotangents: list[Node]
    gradients: list[Node]
    body: list[Node]


class Node:
    """Beside the operations, `op` may be input, constant, lookup (in a table), carried, result, turns, saved (read
    from the tape), the cotangent and given nodes of a custom gradient, or a native call, its reverse, or their output.

    `scope` is the innermost loop that the node changes in, so what a loop leaves unchanged is computed before it.
    """

    __slots__ = "args", "envs", "graph", "guard", "has_gradient", "known", "op", "scope", "serial", "value"

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], value: Any, scope: Loop | None) -> None:
        self.graph, self.op, self.args, self.value, self.scope = graph, op, args, value, scope
        self.known: float | None = None  # A constant's value, if the graph's shape may depend on it.
        self.has_gradient, self.envs = False, 0  # One bit for each traced env that it depends on.
        self.guard: Node | None = None  # The flag of the selected elements that it comes from.
        self.serial = len(graph.nodes)
        graph.nodes.append(self)

    def __add__(self, other: Operand) -> Node:
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Operand) -> Node:
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: Operand) -> Node:
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return self.graph.apply("div", other, self)

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    def __abs__(self) -> Node:
        return self.graph.apply("abs", self)

    def __lt__(self, other: Operand) -> Node:
        return self.graph.apply("lt", self, other)

    def __le__(self, other: Operand) -> Node:
        return self.graph.apply("le", self, other)

    def __gt__(self, other: Operand) -> Node:
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: Operand) -> Node:
        return self.graph.apply("le", other, self)

    __radd__, __rmul__ = __add__, __mul__


Operand = Node | float


def primitive(op: str) -> Callable[..., Node]:
    def apply(*args: Operand) -> Node:
        return next(arg for arg in args if isinstance(arg, Node)).graph.apply(op, *args)

    return apply


sqrt, exp, log, sin, cos, tanh, floor = map(primitive, ("sqrt", "exp", "log", "sin", "cos", "tanh", "floor"))
equal, where, stop, via, power, atan2 = map(primitive, ("eq", "where", "stop", "via", "pow", "atan2"))


class Graph:
    """Makes nodes, in an order in which they can be computed. Equal nodes are shared, and zeros and ones fold away."""

    def __init__(self, limit: int = MAX_NODES) -> None:
        self.nodes: list[Node] = []
        self.limit = limit
        self._shared: dict[Hashable, Node] = {}
        self.block: Loop | None = None  # The innermost loop that may be skipped. No new node is hoisted out of it.
        self.tables: dict[Hashable, tuple[int, Any]] = {}  # Each constant that is looked up in: its offset and numbers.
        self.adjustables: set[Node] = set()

    def literal(self, value: float) -> Node:
        node = self.constant(value, key=float(value) if value == value else "nan")
        node.known = node.value
        return node

    def constant(self, value: float, key: Hashable = None) -> Node:
        """A number that can change without changing the graph. Those of one key are one node."""
        if key is None:
            return Node(self, "constant", (), float(value), None)
        if key not in self._shared:
            self._shared[key] = self.constant(value)
        return self._shared[key]

    def adjustable(self, value: float) -> Node:
        """A constant that can also change without a new comparison with PyTorch."""
        self.adjustables.add(node := self.constant(value))
        return node

    def leaf(self, op: str, value: Any, scope: Loop | None, has_gradient: bool = False, envs: int = 0) -> Node:
        node = Node(self, op, (), value, scope)
        node.has_gradient, node.envs = has_gradient, envs
        return node

    def apply(self, op: str, *operands: Operand) -> Node:
        args = tuple([arg if isinstance(arg, Node) else self.literal(arg) for arg in operands])
        if op in COMMUTATIVE and args[0].serial > args[1].serial:
            args = args[::-1]
        if (node := self._shared.get(key := (op, *args))) is None or (node.scope and node.scope.is_closed):
            node = self._shared[key] = self._simplified(op, args) or self._new(op, args)
        return node

    def lookup(self, tensor: Any, index: Operand) -> Node:
        """The number at this index of a constant tensor's storage."""
        numbers = tensor.detach().as_strided([tensor.untyped_storage().nbytes() // tensor.element_size()], [1], 0)
        if not isinstance(index, Node):
            return self.constant(numbers[index].item())
        if (key := (numbers.data_ptr(), tensor._version)) not in self.tables:
            self.tables[key] = sum(len(table) for _, table in self.tables.values()), numbers.float().clone()
        offset, table = self.tables[key]
        if offset + len(table) > _MAX_TABLES:
            raise UntraceableError(f"looks up in tables of more than {_MAX_TABLES:,} numbers in all")
        return self.apply("lookup", index + offset)

    def call(self, op: str, native: Any, args: list[Node], outputs: int) -> list[Node]:
        """The outputs of a native function, or of its reverse."""
        call = self._new(op, tuple(args))
        call.value = native, [self._new("output", (call,)) for _ in range(outputs)]
        for index, node in enumerate(call.value[1]):
            node.value = index
        return call.value[1]

    def with_own_gradient(self, values: list[Node], scope: Loop | None) -> CustomGradient:
        """Wraps `values` in new nodes whose backward can be replaced. At first that backward is the identity."""
        cotangents = [self.leaf("cotangent", index, scope, envs=value.envs) for index, value in enumerate(values)]
        custom = CustomGradient(values, [], cotangents, cotangents, [])
        self.leaf("custom", custom, scope)
        for value in values:
            custom.outputs.append(node := Node(self, "given", (value,), custom, scope))
            node.has_gradient, node.envs, node.guard = True, value.envs, value.guard
        return custom

    def carry(self, loop: Loop, initial: Node, has_gradient: bool = False) -> Node:
        loop.carried.append(self.leaf("carried", (loop, len(loop.carried)), loop, has_gradient, initial.envs))
        loop.initial.append(initial)
        return loop.carried[-1]

    def close(self, loop: Loop, updated: list[Node]) -> list[Node]:
        """End a loop's body, and return the carried values after its last iteration."""
        loop.updated, loop.is_closed = updated, True
        self.leaf("loop", loop, loop.parent)
        if loop.is_gated:
            loop.turns = self.leaf("turns", loop, loop.parent)
        for index, node in enumerate(updated):
            loop.results.append(self.leaf("result", (loop, index), loop.parent, node.has_gradient, node.envs))
        return loop.results

    def _new(self, op: str, args: tuple[Node, ...]) -> Node:
        if len(self.nodes) > self.limit:
            raise UntraceableError(f"has more than {self.limit:,} scalar operations; `repeat` can make substeps a loop")
        node = Node(self, op, args, None, self.block)
        for arg in args:
            node.envs |= arg.envs
            node.has_gradient |= arg.has_gradient and op not in FLAT
            if arg.scope and (node.scope is None or arg.scope.depth > node.scope.depth):
                node.scope = arg.scope
            if arg.guard:
                node.guard = _guard_of(op, args)
        if op == "selected":
            node.guard = args[1]
        if node.envs & (node.envs - 1):
            raise UntraceableError("couples envs, as a sum or mean over the first dimension does")
        return node

    def _simplified(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if op in ("add", "sub") and b.known == 0:
            return a
        if op in ("add", "sub") and a.known == 0:
            return b if op == "add" else -b
        if op == "mul" and (a.known in (0, 1, -1) or b.known in (0, 1, -1)):
            factor, other = (a, b) if a.known in (0, 1, -1) else (b, a)
            return factor if factor.known == 0 else other if factor.known == 1 else -other
        if op == "div" and (b.known == 1 or a.known == 0):
            return a
        if op in ("where", "merged") and (a.known is not None or args[1] is b):
            return args[1] if a.known else b
        if (op == "stop" and not a.has_gradient) or (op == "via" and a is b):
            return a
        if op != "lookup" and all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                value = EVALUATE[op](*(arg.value for arg in args))
            return self.constant(value) if any(arg.known is None for arg in args) else self.literal(value)
        return _without_negation(op, a, b) if "neg" in (a.op, b.op) else None


def _guard_of(op: str, args: tuple[Node, ...]) -> Node | None:
    if op == "merged" and args[1].guard in (None, args[0]):
        return args[0].guard
    guards = {arg.guard for arg in args if arg.guard}
    if op != "selected" and (len(guards) > 1 or op == "merged"):
        why = "mixes the elements of x[mask], whose number depends on the state; torch.where would compile"
        raise UntraceableError(why)
    return guards.pop()


def _without_negation(op: str, a: Node, b: Node) -> Node | None:
    """Signs move outwards, where they cancel or turn a sum into a difference."""
    if op == "neg":
        return a.args[0]
    if op in ("cos", "abs"):
        return a.graph.apply(op, a.args[0])
    if op == "sin":
        return -sin(a.args[0])
    if op in ("mul", "div"):
        return -(a.graph.apply(op, a.args[0], b) if a.op == "neg" else a.graph.apply(op, a, b.args[0]))
    if op == "add":
        return a - b.args[0] if b.op == "neg" else b - a.args[0]
    if op == "sub":
        return a + b.args[0] if b.op == "neg" else -(a.args[0] + b)
    return None

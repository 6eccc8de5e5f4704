"""Python's `if` on a tensor. One trace follows one way, so the function is traced again for the other ways.

Where one way raises, the branch is an assertion, and compiles to a fault. Where it asks whether any env has a flag set,
the way that handles such envs is compiled, once the graphs prove that it changes nothing for an env without one.
"""

import contextlib
import dis
import io
import sys
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from apg_bench.compiler.graph import COMMUTATIVE, Graph, Loop, Node, UntraceableError

BRANCH = "branches on a tensor's value, or takes a Python number from it; torch.where would compile"
UNPROVEN = "has an `if` on a tensor that may change the envs which do not meet its condition; torch.where would compile"
MAX_COMBINED = 5  # Up to so many branches, every combination of ways is traced. Beyond, each one alone and all at once.
Facts = list[tuple[Node, float]]  # Nodes, each with a value.


class Summary(NamedTuple):
    """A reduction over all envs, such as `mask.any()`. It equals `quiet` exactly when the facts hold in every env."""

    facts: Facts
    quiet: bool


class RetraceError(Exception):
    """The trace has met something for which it must begin again."""


@dataclass
class BranchDecisions:
    """Which way one trace takes at each `if` on a tensor."""

    raising: dict[Hashable, bool | None]  # For each site that is known: the way that raises, if one does.
    hooked: set[int]  # The numbers of the results that get a hook, as far as they are known.
    turned: Callable[[int], bool] = lambda number: False  # Whether a branch goes the way that is not compiled.
    selects_nothing: bool = False  # Whether `x[mask]` is empty, or holds every element.
    probed: Hashable = None  # The site at which to take the way that the example does not, and to stop tracing.
    unknown: tuple[Hashable, bool] | None = None  # A site that was met for the first time, and the way to probe there.
    places: list[str | None] = field(default_factory=list)  # The file:line of each branch that was met.
    assumed: Facts = field(default_factory=list)  # What holds in every env, given the ways that were taken.

    def way(self, site: Hashable, natural: bool, summary: Summary | None, place: str | None) -> bool:
        if site not in self.raising:
            self.unknown = site, not natural
            raise RetraceError
        if (raises := self.raising[site]) is not None:
            return not raises
        is_turned, usual = self.turned(len(self.places)), not summary.quiet if summary else natural
        self.places.append(place)
        self.assumed += summary.facts if summary and is_turned else []
        return usual != is_turned


class Recording(NamedTuple):
    graph: Graph
    inputs: list[list[Node]]
    outputs: list[list[Node]]
    selects: str | None  # Where it first takes `x[mask]`.
    float64: str | None  # Where it first computes in float64.


class Equals:
    """Finds nodes that differ only in which of two equal constants they read."""

    def __init__(self) -> None:
        self._first: dict[Hashable, Node] = {}
        self._seen = 0
        self._likes: dict[Node, Node] = {}

    def first_like(self, wanted: Node) -> Node:
        for node in wanted.graph.nodes[self._seen : wanted.serial + 1]:
            key: Hashable = node
            if node.op == "constant":
                key = node.value
            elif node.args and node.value is None:
                args = [self._likes[arg].serial for arg in node.args]
                key = node.op, node.scope, *(sorted(args) if node.op in COMMUTATIVE else args)
            self._likes[node] = self._first.setdefault(key, node)
        self._seen = max(self._seen, wanted.serial + 1)
        return wanted if wanted.op == "constant" else self._likes[wanted]


def explore(record: Callable[[BranchDecisions], Recording]) -> Recording:
    """The one recording that stands for every way through the function."""
    raising: dict[Hashable, bool | None] = {}

    def follow(**how: Any) -> tuple[BranchDecisions, Recording]:
        hooked: set[int] = set()
        while True:
            decisions = BranchDecisions(raising, hooked, **how)
            try:
                with _undisturbed() if raising else contextlib.nullcontext():
                    return decisions, record(decisions)
            except RetraceError:
                if decisions.unknown:
                    site, way = decisions.unknown
                    probe = BranchDecisions(raising, hooked, **how, probed=site)
                    raising[site] = way if _raises(record, probe) else None

    decisions, main = follow()
    for how, place in _other_ways(decisions.places, main.selects):
        try:
            taken, other = follow(**how)
            is_proven = len(taken.places) <= len(decisions.places) and _agree(main, other, taken.assumed)
        except (RuntimeError, IndexError, ValueError):
            is_proven = False
        if not is_proven:
            raise UntraceableError(UNPROVEN).at(place)
    return main


def _other_ways(places: list[str | None], selects: str | None) -> Iterator[tuple[dict[str, Any], str | None]]:
    count, every = len(places), 2 ** len(places) - 1
    for bits in range(1, every + 1) if count <= MAX_COMBINED else [*(1 << each for each in range(count)), every]:
        yield {"turned": lambda number, bits=bits: bits >> number & 1 == 1}, places[bits.bit_length() - 1]
    if selects:
        yield {"selects_nothing": True}, selects


def _raises(record: Callable[[BranchDecisions], Recording], decisions: BranchDecisions) -> bool:
    """Whether the probed way ends in the code's own `raise` or `assert`."""
    try:
        with _undisturbed():
            record(decisions)
    except (RetraceError, UntraceableError):
        return False
    except (Exception, SystemExit) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        is_own = frame.f_code.co_code[frame.f_lasti] in (dis.opmap["RAISE_VARARGS"], dis.opmap["RERAISE"])
        return is_own or isinstance(error, SystemExit | AssertionError) or type(error).__module__ == "torch.jit"
    return False


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """A way that no env has really taken must not print its alarm, or wait for a debugger's input."""
    stdin, sys.stdin = sys.stdin, io.StringIO()
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        sys.stdin = stdin


def _agree(main: Recording, other: Recording, assumed: Facts) -> bool:
    """Whether both simplify to the same nodes, and so to the same values and gradients, given the facts."""
    proof = _Proof()
    proof.simplified(other, assumed)  # A fact may simplify nodes that come before it.
    return proof.simplified(other, assumed) == proof.simplified(main, [])


class _Proof:
    """Copies recordings into one graph, in which equal expressions are one node."""

    def __init__(self) -> None:
        self.graph, self.known, self.opaque = Graph(sys.maxsize), dict[Node, Node](), dict[Hashable, Node]()

    def simplified(self, recording: Recording, assumed: Facts) -> list[list[Node]]:
        facts, copies, loops = dict(assumed), dict[Node, Node](), dict[Loop, int]()
        for node in recording.graph.nodes:
            copy = self._copy(node, copies, loops)
            if node in facts:
                self._assume(copy, facts[node])
            copies[node] = self.known.get(copy, copy)
        customs = [node.value.inputs + node.value.gradients for node in recording.graph.nodes if node.op == "custom"]
        return [[copies[node] for node in nodes] for nodes in (*recording.outputs, *customs)]

    def _assume(self, flag: Node, value: float) -> None:
        self.known[flag] = self.graph.literal(value)
        if (flag.op, value) == ("max", 0):  # Neither of two flags is set.
            for part in flag.args:
                self._assume(part, 0)

    def _copy(self, node: Node, copies: dict[Node, Node], loops: dict[Loop, int]) -> Node:
        if node.op == "constant":
            return self.graph.literal(node.value)
        if node.args and node.value is None:
            return self.graph.apply(node.op, *(copies[arg] for arg in node.args))
        parts: Sequence[Node] = node.args
        key: Hashable = node.value if isinstance(node.value, str | int) else None
        if node.op in ("carried", "result"):
            loop, index = node.value
            key = loops.setdefault(loop, len(loops)), loop.times, loop.is_gated, index
            parts = [*loop.initial, *loop.updated] if node.op == "result" else []
        key = node.op, key, node.envs, *(copies[part] for part in parts)
        if key not in self.opaque:
            self.opaque[key] = self.graph.leaf("input", None, None, node.has_gradient)
        return self.opaque[key]

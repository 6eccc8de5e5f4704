"""A graph as C++ over a type `T`: a vector of envs on a CPU, and one env's float on a GPU.

The code is cut into parts, since a C++ compiler's time grows faster than a function's length. What passes between
parts lies in the frame `v`. Constants come from the table `p`, so their values are not in the code.
The table's first number is the offset at which its lookup tensors begin.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from apg_bench.compiler.graph import Graph, Loop, Node

PART_SIZE = 400  # The most statements in one part.
INFIX = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    **dict.fromkeys(("stop", "via", "given", "selected", "shield"), "{}"),  # These change only the gradient.
    "merged": "op_where({}, {}, {})",
    "lookup": "op_lookup(p + (int)p[0], {})",
}
LEAVES = ("input", "constant", "saved", "output")  # Read where they are used.
_CALLS = ("call", "reverse")
PARAMETERS = "const float* __restrict p, const T* __restrict in, const T* __restrict d_out, T* __restrict out"


def needed(outputs: Iterable[Node]) -> set[Node]:
    found, waiting = set(), list(outputs)
    while waiting:
        if (node := waiting.pop()) in found:
            continue
        found.add(node)
        if node.scope:
            waiting += _controls(node.scope)
        if node.op == "turns":
            waiting += _controls(node.value)
        if node.op in ("carried", "result"):
            loop, index = node.value
            waiting += [loop.carried[index]] if node.op == "result" else [loop.initial[index], loop.updated[index]]
        waiting += operands_of(node)
    return found


def _controls(loop: Loop) -> list[Node]:
    """What decides how often a loop runs."""
    if loop.reverses:
        return [loop.turns] if loop.turns else []
    return loop.carried[: loop.is_gated]


def operands_of(node: Node) -> tuple[Node, ...]:
    return node.args[:1] if node.op in ("via", "selected") else node.args


def form_of(node: Node) -> str:
    return INFIX.get(node.op) or f"op_{node.op}({', '.join(['{}'] * len(node.args))})"


def _passed(call: Node) -> tuple[Node, ...]:
    """A reverse call's first argument stands for what the forward call kept."""
    return call.args[call.op == "reverse" :]


class Tape:
    """Where the forward pass leaves what the reverse pass reads. Each turn of a loop has a stretch of its own."""

    def __init__(self, saved: Iterable[Node]) -> None:
        self.offsets: dict[Node | Loop, int] = {}  # In the enclosing scope's stretch.
        self.sizes: dict[Loop | None, int] = defaultdict(int)
        for node in sorted(saved, key=lambda node: node.serial):
            self._place(node, node.scope, node.value[0].kept if node.op == "call" else 1)
        for depth in range(max((loop.depth for loop in self.sizes if loop), default=0), 0, -1):
            for loop in [loop for loop in self.sizes if loop and loop.depth == depth]:
                self._place(loop, loop.parent, loop.times * self.sizes[loop])

    def address(self, node: Node) -> str:
        return f"tape[{node.scope.depth if node.scope else 0}][{self.offsets[node]}]"

    def _place(self, item: Node | Loop, scope: Loop | None, size: int) -> None:
        self.offsets[item] = self.sizes[scope]
        self.sizes[scope] += size


@dataclass
class _Statement:
    target: Node | str  # A node, or a place in memory.
    form: str
    operands: tuple[Node, ...]


@dataclass
class _Part:
    loops: tuple[Loop, ...]  # Those around it, the outermost first.
    statements: list[_Statement] = field(default_factory=list)


class Emitter:
    """One function: `name(p, in, d_out, out, tape)`. `constants` maps nodes to their places in `p`, and grows."""

    def __init__(
        self, graph: Graph, outputs: list[Node], saves: set[Node], tape: Tape, constants: dict[Node, int]
    ) -> None:
        self.graph, self.saves, self.tape, self.constants = graph, saves, tape, constants
        self.live = needed([*outputs, *saves])
        self.members: dict[Loop | None, list[Node]] = defaultdict(list)
        for node in graph.nodes:
            if node.op == "loop" or (node in self.live and node.op not in LEAVES):
                self.members[node.scope].append(node)
        self.parts: list[_Part] = []
        self.calls: list[str | tuple[str, Node]] = []  # The body of the function itself. A line may read a node.
        self._is_open = False  # Whether the last part can take another statement.
        self.natives = list(dict.fromkeys(node.value[0] for node in graph.nodes if node.op == "call"))
        self._exchanges: dict[Node, int] = {}  # Where in the frame a native call has its arguments, then its outputs.
        self._feeds: dict[Node, list[str]] = defaultdict(list)  # The arguments that a node is.
        reserved = self._reserve_exchanges()
        self._schedule(())
        for index, node in enumerate(outputs):
            self._state((), f"out[{index}]", "{}", node)
        self.slots = {node: reserved + slot for node, slot in _assign_slots(self.parts).items()}
        self._own_size = max(self.slots.values(), default=reserved) + 1
        self.frame_size = self._own_size + max((native.scratch for native in self.natives), default=0)

    def source(self, name: str) -> str:
        parts = [self._part(f"{name}_{number}", part) for number, part in enumerate(self.parts)]
        depth = max(len(part.loops) for part in self.parts) + 1
        lines = (call if isinstance(call, str) else call[0].format(self._place(call[1])) for call in self.calls)
        calls = "\n".join(lines).replace("PART_", f"{name}_")
        frame = f"FRAME(v, {self._own_size} + SCRATCH({self.frame_size - self._own_size}));"
        body = f"{frame}\nconst Slots scratch = v + {self._own_size};\nSlots tape[{depth}] = {{whole_tape}};\n{calls}"
        return "".join(parts) + f"ENTRY void {name}({PARAMETERS}, Slots whole_tape, LAST_PARAMETER) {{\n{body}\n}}\n"

    def _reserve_exchanges(self) -> int:
        """An argument is put in place as soon as it is known, which for a constant is once."""
        size = 0
        for call in (node for node in self.graph.nodes if node.op in _CALLS and node in self.live):
            self._exchanges[call] = size
            for place, node in enumerate(_passed(call), size):
                if node.op in ("input", "constant"):
                    self._state((), f"v[{place}]", "{}", node)
                elif node.op not in LEAVES:
                    self._feeds[node].append(f"v[{place}]")
            size += len(_passed(call)) + len(call.value[1])
        return size

    def _schedule(self, loops: tuple[Loop, ...]) -> None:
        for node in self.members[loops[-1] if loops else None]:
            if node.op == "loop":
                self._schedule_loop(loops, node.value)
            elif node.op == "result":
                self._state(loops, node, "{}", node.value[0].carried[node.value[1]])
            elif node.op == "turns":
                self.calls.append(f"{self.tape.address(node)} = splat(turn{node.value.carried[0].serial});")
                self._is_open = False
                continue
            elif node.op in _CALLS:
                self._schedule_call(loops, node)
                continue
            elif node.op != "carried":
                self._state(loops, node, form_of(node), *operands_of(node))
            if node in self.saves:
                self._state(loops, self.tape.address(node), "{}", node)
            for place in self._feeds.get(node, ()):
                self._state(loops, place, "{}", node)

    def _schedule_call(self, loops: tuple[Loop, ...], call: Node) -> None:
        (native, outputs), first, passed = call.value, self._exchanges[call], _passed(call)
        for place, node in enumerate(passed, first):
            if node.op in ("saved", "output"):
                self._state(loops, f"v[{place}]", "{}", node)
        forward = call if call.op == "call" else call.args[0].value
        kept = f"tape[{forward.scope.depth if forward.scope else 0}] + {self.tape.offsets[forward]}"
        arrays = f"v + {first}, v + {first + len(outputs)}, v + {first + len(passed)}, {kept}"
        direction = "forward" if call.op == "call" else "backward"
        self.calls.append(f"NATIVE({self.natives.index(native)}, {direction}, {arrays}, scratch, live);")
        self._is_open = False
        for node in filter(self.saves.__contains__, outputs):
            self._state(loops, self.tape.address(node), "{}", node)

    def _schedule_loop(self, outer: tuple[Loop, ...], loop: Loop) -> None:
        kept = [index for index, node in enumerate(loop.carried) if node in self.live]
        if not kept:
            return
        for index in kept:
            self._state(outer, loop.carried[index], "{}", loop.initial[index])
        turn, taped, depth = f"turn{loop.carried[0].serial}", loop.reverses or loop, loop.depth
        self.calls.append(f"int {turn};")
        if loop.reverses and loop.turns:
            self.calls.append((f"for ({turn} = (int)first_lane({{}}) - 1; {turn} >= 0; --{turn}) {{{{", loop.turns))
        elif loop.reverses:
            self.calls.append(f"for ({turn} = {loop.times - 1}; {turn} >= 0; --{turn}) {{")
        elif loop.is_gated:
            gate = f"for ({turn} = 0; {turn} < {loop.times} && any_lane({{}}, live); ++{turn}) {{{{"
            self.calls.append((gate, loop.carried[0]))
        else:
            self.calls.append(f"for ({turn} = 0; {turn} < {loop.times}; ++{turn}) {{")
        if taped in self.tape.offsets:
            offset, size = self.tape.offsets[taped], self.tape.sizes[taped]
            self.calls.append(f"tape[{depth}] = tape[{depth - 1}] + {offset} + {turn} * {size};")
        inner = (*outer, loop)
        self._schedule(inner)
        following = {index: loop.updated[index] for index in kept}
        for index, node in following.items():
            if node.op == "carried":  # Two values may swap.
                following[index] = Node(self.graph, "copy", (), None, loop)
                self._state(inner, following[index], "{}", node)
        for index, node in following.items():
            self._state(inner, loop.carried[index], "{}", node)
        self.calls.append("}")
        self._is_open = False

    def _state(self, loops: tuple[Loop, ...], target: Node | str, form: str, *operands: Node) -> None:
        if not self._is_open or self.parts[-1].loops != loops or len(self.parts[-1].statements) >= PART_SIZE:
            self.calls.append(f"PART_{len(self.parts)}(p, in, d_out, out, v, tape);")
            self.parts.append(_Part(loops))
            self._is_open = True
        self.parts[-1].statements.append(_Statement(target, form, operands))

    def _part(self, name: str, part: _Part) -> str:
        lines: list[str] = []
        local: dict[Node, str] = {}
        for statement in part.statements:
            target = statement.target
            value = statement.form.format(*(local.get(node) or self._place(node) for node in statement.operands))
            if isinstance(target, str):
                lines.append(f"{target} = {value};")
            elif target.op == "carried":
                lines.append(f"v[{self.slots[target]}] = {value};")
            else:
                local[target] = f"x{len(local)}"
                kept = f"v[{self.slots[target]}] = " if target in self.slots else ""
                lines.append(f"const T {local[target]} = {kept}{value};")
        body = "\n".join(lines)
        return f"PART void {name}({PARAMETERS}, Frame v, const Slots* __restrict tape) {{\n{body}\n}}\n"

    def _place(self, node: Node) -> str:
        if node.op == "input":
            return node.value
        if node.op == "saved":
            return self.tape.address(node.value)
        if node.op == "output":
            return f"v[{self._exchanges[node.args[0]] + len(_passed(node.args[0])) + node.value}]"
        if node.known in (0, 1):
            return f"splat({node.known:.0f})"
        if node.op == "constant":
            return f"splat(p[{self.constants.setdefault(node, len(self.constants))}])"
        return f"v[{self.slots[node]}]"


def _assign_slots(parts: list[_Part]) -> dict[Node, int]:
    """A place in the frame for each node that outlives its part. A place is used again after its last reader."""
    loop_ends = {loop: number for number, part in enumerate(parts) for loop in part.loops}
    first: dict[Node, int] = {}
    last: dict[Node, int] = {}
    for number, part in enumerate(parts):
        for statement in part.statements:
            for node in (statement.target, *statement.operands):
                if isinstance(node, Node) and node.op not in LEAVES and first.setdefault(node, number) != number:
                    # A loop that began after the node was made needs it at every turn.
                    later = part.loops[len(parts[first[node]].loops) :]
                    last[node] = max(last.get(node, 0), loop_ends[later[0]] if later else number)
    slots: dict[Node, int] = {}
    free: list[int] = []
    freed_after: dict[int, list[int]] = defaultdict(list)
    current = count = 0
    for node in filter(last.__contains__, first):
        for current in range(current, first[node]):  # noqa: B020
            free += freed_after.pop(current, [])
        slots[node], count = (free.pop(), count) if free else (count, count + 1)
        freed_after[last[node]].append(slots[node])
    return slots

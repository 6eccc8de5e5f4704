"""A small PyTorch function as one inline C++ function, for native code to call. So its equations are written once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from apg_bench.compiler.branches import BranchDecisions
from apg_bench.compiler.emit import form_of, operands_of
from apg_bench.compiler.graph import Node
from apg_bench.compiler.program import Function, record_trace
from apg_bench.compiler.reverse import reverse


def inline(name: str, function: Callable[..., Any], *examples: Any, gradients: int = 0) -> str:
    """`name(in0, in1, ..., out)`. An example is a tensor [1, ...] or a record of them, and an array holds its numbers.

    With `gradients`, `out` gets the gradient of the sum of the results in so many of the first arguments.
    """
    records = [pytree.tree_flatten(example) for example in examples]
    rows = [torch.cat([leaf.reshape(1, -1) for leaf in leaves], 1) for leaves, _ in records]

    def call(*given: Tensor) -> list[Tensor]:
        results = function(*(_unpacked(row, *record) for row, record in zip(given, records, strict=True)))
        return [torch.cat([leaf.reshape(1, -1).float() for leaf in pytree.tree_leaves(results)], 1)]

    flat = Function(call, tuple(row.shape[1] for row in rows), (gradients, 1))
    graph, inputs, (outputs,), _, _ = record_trace(flat, rows, True, BranchDecisions({}, set()))
    if gradients:
        wanted = [node for nodes in inputs[:gradients] for node in nodes]
        outputs = reverse(graph, outputs, [graph.literal(1)] * len(outputs), wanted)
    places = {node: f"in{array}[{index}]" for array, nodes in enumerate(inputs) for index, node in enumerate(nodes)}
    lines = [f"const T x{node.serial} = {_value(node, places)};" for node in _in_order(outputs)]
    lines += [f"out[{index}] = x{node.serial};" for index, node in enumerate(outputs)]
    arrays = [*(f"in{array}" for array in range(len(inputs))), "out"]
    types, parameters = (", ".join(form.format(each) for each in arrays) for form in ("class {}_", "{0}_ {0}"))
    return f"template <{types}> FUNCTION static void {name}({parameters}) {{\n" + "\n".join(lines) + "\n}\n"


def literal(value: float) -> str:
    return f"{max(-3e38, min(3e38, value)):.9e}f" if not math.isnan(value) else "(0.f / 0.f)"


def _unpacked(row: Tensor, leaves: list[Tensor], structure: Any) -> Any:
    parts = row.split([leaf.numel() for leaf in leaves], 1)
    return structure.unflatten([part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)])


def _read_by(node: Node) -> tuple[Node, ...]:
    """There is no tape, so a saved node is the forward one itself."""
    return (node.value,) if node.op == "saved" else operands_of(node)


def _in_order(outputs: list[Node]) -> list[Node]:
    found, waiting = set(), list(outputs)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += _read_by(node)
    return sorted(found, key=lambda node: node.serial)


def _value(node: Node, places: dict[Node, str]) -> str:
    if node.op == "input":
        return f"T{{}} + {places[node]}"  # An array may hold floats.
    if node.op == "constant":
        return f"splat({literal(node.value)})"
    return ("{}" if node.op == "saved" else form_of(node)).format(*(f"x{each.serial}" for each in _read_by(node)))

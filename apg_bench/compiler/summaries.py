"""Tensors such as `mask.any()`, which sum up all envs. They have no nodes, and can only be branched on."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from apg_bench.compiler.branches import Summary

# Comparisons of a count or a flag with a number, which keep its truth or negate it.
_KEEPING = ("gt", 0), ("ne", 0), ("ge", 1)
_NEGATING = ("eq", 0), ("le", 0), ("lt", 1)
SUMMARISING = {"any", "all", "_is_any_true", "_is_all_true", "sum", "max", "count_nonzero"}


def summary_of(name: str, args: tuple, known: dict[int, Summary], nodes_of: Callable[[Tensor], list]) -> Summary | None:
    """What an operation gives, if that is a summary. `known` holds the earlier ones, by their tensors' ids."""
    first: Any = args[0] if args else None
    if summary := known.get(id(first)):
        other = args[1] if len(args) > 1 else None
        if name in ("bitwise_not", "logical_not"):
            return Summary(summary.facts, not summary.quiet)
        if name in ("bitwise_or", "logical_or", "bitwise_and", "logical_and") and (second := known.get(id(other))):
            is_joint = summary.quiet == second.quiet == name.endswith("and")
            return Summary(summary.facts + second.facts, summary.quiet) if is_joint else None
        if isinstance(other, int | float) and (name, other) in _KEEPING + _NEGATING:
            return Summary(summary.facts, summary.quiet != ((name, other) in _NEGATING))
        return summary if name in SUMMARISING and first.dtype == torch.bool else None
    if name in SUMMARISING and args[1:] in ((), (None,)) and (first.dtype == torch.bool or "any" in name):
        return Summary([(node, float("all" in name)) for node in nodes_of(first)], "all" in name)
    return None

"""Loops and blocks that compile to loops and branches. Each has a plain meaning in PyTorch."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

Values = tuple[Tensor, ...]
# While a function is traced, this runs the loop.
traced_loop: ContextVar[Callable[..., Values] | None] = ContextVar("traced_loop", default=None)


def repeat(substep: Callable[..., Any], times: int, *values: Tensor) -> Any:
    """Apply `substep` to its own result so many times: `q, v = repeat(substep, 10, q, v)`.

    `substep` takes the values and returns their successors in the same shapes; one value needs no tuple. It may read
    any other tensor. A Python loop gives the same numbers, but is compiled once for each of its turns.
    """

    def body(*current: Tensor) -> Values:
        return _successors("repeat(): the substep", current, substep(*current))

    if (loop := traced_loop.get()) and times > 1:
        return _unpacked(loop(body, times, values))
    for _ in range(times):
        values = body(*values)
    return _unpacked(values)


@torch.no_grad()
def repeat_until(improve: Callable[..., Any], limit: int, *values: Tensor) -> Any:
    """Apply `improve` to its own result until every env is done, at most `limit` times. It has no gradient.

    `improve` takes the values, each [n, ...], and returns their successors and then `done` [n]. An env keeps the values
    with which it was first done, however long the others take.
    """

    def body(running: Tensor, *current: Tensor) -> Values:
        *following, done = improve(*current)
        following = _successors("repeat_until(): the step", current, following)  # type: ignore[assignment]
        return running & ~_flags("repeat_until(): done", done, current), *_chosen(running, following, current)

    running = torch.ones(len(values[0]), dtype=torch.bool, device=values[0].device)
    return _unpacked(_while_any(body, limit, running, *(value.detach() for value in values)))


def when(needed: Tensor, block: Callable[..., Any], *values: Tensor) -> Any:
    """`block(*values)` for the envs in which `needed` [n] is true, and the values themselves for the others.

    It is a `torch.where`, but costs nothing while no env of a vector needs the block.
    """

    def body(needed: Tensor, *current: Tensor) -> Values:
        # What the block computes for the other envs may be NaN, and must not reach their gradient.
        shielded = _chosen(needed, current, [value.detach() for value in current])
        return needed, *_chosen(needed, _successors("when(): the block", current, block(*shielded)), current)

    return _unpacked(_while_any(body, 1, _flags("when(): needed", needed, values), *values))


def _while_any(body: Callable[..., Values], limit: int, flags: Tensor, *values: Tensor) -> Values:
    if (loop := traced_loop.get()) and limit > 0:
        return loop(body, limit, (flags, *values), is_gated=True)[1:]
    for _ in range(limit):
        if not flags.any():
            break
        flags, *values = body(flags, *values)  # type: ignore[assignment]
    return tuple(values)


def _successors(who: str, current: Sequence[Tensor], returned: Any) -> Values:
    following = (returned,) if isinstance(returned, Tensor) else tuple(returned)
    before, after = ([list(value.shape) for value in side] for side in (current, following))
    if before != after:
        raise ValueError(f"{who} takes the shapes {before}, and returns {after}")
    return following


def _flags(what: str, flags: Tensor, values: Sequence[Tensor]) -> Tensor:
    if flags.dtype != torch.bool or any(flags.shape != value.shape[:1] for value in values):
        raise ValueError(f"{what} must be one bool an env, like the values' first dimension, not {flags.dtype}")
    return flags


def _chosen(flags: Tensor, where_true: Sequence[Tensor], where_false: Sequence[Tensor]) -> Values:
    pairs = zip(where_true, where_false, strict=True)
    return tuple(torch.where(flags.view(-1, *[1] * (first.ndim - 1)), first, second) for first, second in pairs)


def _unpacked(values: Values) -> Any:
    return values[0] if len(values) == 1 else values

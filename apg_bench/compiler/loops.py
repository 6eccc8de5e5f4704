"""Substeps that compile to a loop."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from torch import Tensor

Values = tuple[Tensor, ...]
# While a function is traced, this runs the loop.
traced_loop: ContextVar[Callable[[Callable[..., Values], int, Values], Values] | None] = ContextVar(
    "traced_loop", default=None
)


def repeat(substep: Callable[..., Any], times: int, *values: Tensor) -> Any:
    """Apply `substep` to its own result so many times: `q, v = repeat(substep, 10, q, v)`.

    `substep` takes the values and returns their successors in the same shapes; one value needs no tuple. It may read
    any other tensor. A Python loop gives the same numbers, but is compiled once for each of its turns.
    """

    def body(*current: Tensor) -> Values:
        following = substep(*current)
        following = (following,) if isinstance(following, Tensor) else tuple(following)
        before, after = ([list(value.shape) for value in side] for side in (current, following))
        if before != after:
            raise ValueError(f"repeat(): the substep takes the shapes {before}, and returns {after}")
        return following

    if (loop := traced_loop.get()) and times > 1:
        values = loop(body, times, values)
    else:
        for _ in range(times):
            values = body(*values)
    return values[0] if len(values) == 1 else values

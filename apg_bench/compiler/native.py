"""Functions that are written in C++, for work whose shape depends on the state, such as a list of contacts.

Their caller has a PyTorch form too, and uses that unless `traced_call` is set.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Native:
    """Its source defines the entries `forward` and `backward`, each of (host, in, d_out, out, kept, scratch, live).

    `kept` passes from `forward` to `backward`. Only a GPU gets the `scratch`, and only a CPU the `host`.
    """

    source: Callable[[], str]  # It is called after the trace, so it may trace functions of its own.
    guesses: int  # So many last inputs are a warm start. They have no gradient, and `backward` does not get them.
    outputs: int
    kept: int
    work: int  # Its usual number of operations.
    scratch: int = 0
    host: Callable[[], int] = int  # Gives an address.
    needs_cpu: str | None = None  # Why a GPU cannot run it, as a phrase that follows "the compiled step".


# While a function is traced, these put a native call and `finite_gradient` in its graph.
traced_call: ContextVar[Callable[[Native, Tensor], Tensor] | None] = ContextVar("traced_call", default=None)
traced_shield: ContextVar[Callable[[Tensor], Tensor] | None] = ContextVar("traced_shield", default=None)


def finite_gradient(x: Tensor) -> Tensor:
    """`x` itself. Any part of its gradient that is not finite becomes zero."""
    if not x.requires_grad:
        return x
    return (traced_shield.get() or _FiniteGradient.apply)(x)


class _FiniteGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient.nan_to_num(0, 0, 0)

"""A kernel's reverse pass has no derivative of its own, and autograd would take that for a derivative of zero."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from apg_bench.errors import UserError

Backward = Callable[..., tuple[Tensor | None, ...]]


def first_order_only(backward: Backward) -> Backward:
    """For an `autograd.Function` that keeps its input tensors as `ctx.sources`.

    PyTorch's `once_differentiable` objects only if the incoming gradients have gradients themselves.
    """

    @functools.wraps(backward)
    def guarded(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():  # It is enabled under create_graph=True.
            return backward(ctx, *cotangents)
        with torch.no_grad():
            gradients = backward(ctx, *cotangents)
        return tuple(each if each is None else _Final.apply(each, *ctx.sources, *cotangents) for each in gradients)

    return guarded


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor | None) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> None:
        raise UserError("kernels have no second derivatives. They need engine=torch, and a task in plain PyTorch")

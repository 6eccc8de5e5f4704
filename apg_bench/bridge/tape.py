"""Any Warp program as a differentiable PyTorch function."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.bridge.launch import current_stream

Program = Callable[..., Sequence[wp.array]]


def call_warp(program: Program, *inputs: tuple[Tensor, Any]) -> tuple[Tensor, ...]:
    """Run `program` on (float32 tensor, Warp element type) pairs, and return its arrays as tensors.

    The program must write to fresh arrays only, made with its inputs' `requires_grad`: the backward pass
    reads what the forward pass left in them.
    """
    tensors, types = zip(*inputs, strict=True)
    taped = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return _Taped.apply(program, types, taped, *tensors)


def _copy_to_warp(tensor: Tensor, dtype: Any, requires_grad: bool = False) -> wp.array:
    # A copy: Warp would otherwise share the tensor's .grad, and see later in-place writes.
    copy = tensor.detach().clone(memory_format=torch.contiguous_format)
    return wp.from_torch(copy, dtype=dtype, requires_grad=requires_grad)


def _copy_to_torch(array: wp.array) -> Tensor:
    return wp.to_torch(array, requires_grad=False).clone()


class _Taped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, types: Any, taped: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.device = tensors[0].device
        with wp.ScopedStream(current_stream(ctx.device)), wp.ScopedDevice(str(ctx.device)):
            ctx.inputs = [_copy_to_warp(*pair, taped) for pair in zip(tensors, types, strict=True)]
            with wp.Tape() as ctx.tape:
                ctx.outputs = program(*ctx.inputs)
            return tuple(_copy_to_torch(array) for array in ctx.outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        with wp.ScopedStream(current_stream(ctx.device)):
            seeds = {
                array: _copy_to_warp(cotangent, array.dtype)
                for array, cotangent in zip(ctx.outputs, cotangents, strict=True)
                if array.requires_grad
            }
            ctx.tape.backward(grads=seeds)
            gradients = [_copy_to_torch(array.grad) for array in ctx.inputs]
            ctx.tape.zero()  # Adjoints accumulate, and backward may be called again.
        return None, None, None, *gradients

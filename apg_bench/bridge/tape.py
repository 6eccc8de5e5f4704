"""Any Warp program as a differentiable PyTorch function."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.bridge.launch import current_stream
from apg_bench.errors import UserError
from apg_bench.first_order import first_order_only

Program = Callable[..., Sequence[wp.array]]


def call_warp(program: Program, *inputs: tuple[Tensor, Any]) -> tuple[Tensor, ...]:
    """Run `program` on (float32 tensor, Warp element type) pairs, and return its arrays as tensors.

    The program must make its arrays with its inputs' `requires_grad`, and write each only once: the backward pass
    reads what the forward pass left in them.
    """
    tensors, types = zip(*inputs, strict=True)
    taped = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return _Taped.apply(program, types, taped, *tensors)


def _copy_to_warp(tensor: Tensor, dtype: Any, requires_grad: bool = False) -> wp.array:
    # A copy: Warp would otherwise share the tensor's .grad, and see later in-place writes.
    copy = tensor.detach().clone(memory_format=torch.contiguous_format)
    return wp.from_torch(copy, dtype=dtype, requires_grad=requires_grad)


def _arrays(tape: wp.Tape) -> list[wp.array]:
    """Every array that a recorded kernel was given."""
    launches = (launch for launch in tape.launches if not callable(launch))
    given = (value for _, _, _, inputs, outputs, *_ in launches for value in (*inputs, *outputs))
    return list({id(value): value for value in given if isinstance(value, wp.array) and value.size}.values())


def _view(array: wp.array) -> Tensor:
    return wp.to_torch(array, requires_grad=False)


@contextmanager
def _holding(values: list[tuple[Tensor, Tensor]]) -> Iterator[None]:
    """For a while, give each of these (buffer, earlier contents) pairs its earlier contents."""
    present = [buffer.clone() for buffer, _ in values]
    for buffer, earlier in values:
        buffer.copy_(earlier)
    try:
        yield
    finally:
        for (buffer, _), later in zip(values, present, strict=True):
            buffer.copy_(later)


class _Taped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, types: Any, taped: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.device, ctx.sources = tensors[0].device, tensors
        with wp.ScopedStream(current_stream(ctx.device)), wp.ScopedDevice(str(ctx.device)):
            ctx.inputs = [_copy_to_warp(*pair, taped) for pair in zip(tensors, types, strict=True)]
            with wp.Tape() as ctx.tape:
                ctx.outputs = program(*ctx.inputs)
            used = _arrays(ctx.tape) if taped else []
            for index, array in enumerate(ctx.outputs):
                is_used = any(array is other for other in used)
                if is_used and not array.requires_grad and _view(array).is_floating_point():
                    raise UserError(f"call_warp: output {index} was made without requires_grad, so it has no gradient")
            # A later call may use the same buffers again.
            ctx.values = [(_view(array), _view(array).clone()) for array in used if array.requires_grad]
            return tuple(_view(array).clone() for array in ctx.outputs)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        with wp.ScopedStream(current_stream(ctx.device)), _holding(ctx.values):
            totals: dict[wp.array, Tensor] = {}  # A program may return one array twice.
            for array, cotangent in zip(ctx.outputs, cotangents, strict=True):
                if array.requires_grad:
                    totals[array] = totals[array] + cotangent if array in totals else cotangent
            ctx.tape.backward(grads={array: _copy_to_warp(total, array.dtype) for array, total in totals.items()})
            gradients = [_view(array.grad).clone() for array in ctx.inputs]
            # Adjoints accumulate, and backward may be called again.
            ctx.tape.zero()
            for array in ctx.inputs:
                array.grad.zero_()
        return None, None, None, *gradients

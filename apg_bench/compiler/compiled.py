"""A function that was compiled and found to agree with PyTorch, as an operation under autograd."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from apg_bench.compiler.cpu import LARGE, CpuProgram
from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.program import Function, Program, trace
from apg_bench.kernels import toolchain

# An env disagrees if a number is off by this share of that number's size over the envs. Rounding decides a kink
# either way, and contact magnifies it, so a few envs may.
TOLERANCES, STRAY_SHARE = {"values": 2e-3, "gradients": 2e-2}, 0.1


class Runner(Protocol):
    program: Program

    def forward(self, inputs: Tensor) -> Tensor: ...

    def backward(self, inputs: Tensor, d_outputs: Tensor) -> Tensor: ...


Samples = Callable[[Callable[..., Sequence[Tensor]] | None], Sequence[Tensor]]


def compile_function(function: Function, samples: Samples, name: str | None, gradients: bool = True) -> CpuProgram:
    """`samples(None)` gives inputs for a batch of envs, and `samples(compiled)` those that it reaches from there.

    Raises UntraceableError if the function cannot be traced, or if the trace is not true to it.
    """
    example = samples(None)
    # One env is quickest. Two keep `squeeze()` from dropping the envs' dimension, and show where they are coupled.
    for envs in 1, 2:
        try:
            compiled = CpuProgram(trace(function, [tensor[:envs] for tensor in example]), name)
            _verify(compiled, samples, gradients and function.differentiable[0] > 0)
            return compiled
        except Exception as error:
            if envs == 2 or (isinstance(error, UntraceableError) and error.place):
                raise
    raise AssertionError


def apply(runner: Runner, *inputs: Tensor) -> tuple[Tensor, ...]:
    """Inputs [env, size] -> float outputs [env, size], with gradients where the function has them."""
    *outputs, rest = apply_joined(runner, *inputs)
    return *outputs, *rest.split_with_sizes(runner.program.outputs[len(outputs) :], 1)


def apply_joined(runner: Runner, *inputs: Tensor) -> tuple[Tensor, ...]:
    """The same, with all the outputs that have no gradient joined in a last one."""
    return _Compiled.apply(runner, *inputs)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, runner: Runner, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.runner, ctx.inputs = runner, torch.cat(inputs, 1)
        sizes, taken = runner.program.outputs, runner.program.function.differentiable[1]
        *outputs, rest = runner.forward(ctx.inputs).split_with_sizes([*sizes[:taken], sum(sizes[taken:])], 1)
        ctx.mark_non_differentiable(rest)
        return *outputs, rest

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        function = ctx.runner.program.function
        given, taken = function.differentiable
        d_inputs = ctx.runner.backward(ctx.inputs, torch.cat(cotangents[:taken], 1))
        return None, *d_inputs.split_with_sizes(function.inputs[:given], 1), *[None] * (len(function.inputs) - given)


def _verify(compiled: CpuProgram, samples: Samples, gradients: bool) -> None:
    program = compiled.program
    _ = compiled.both_ways if gradients else None  # They compile side by side.
    # PyTorch takes seconds over a robot's step, so a large program's verdict is kept beside its code.
    verdict = toolchain.cache_folder() / f"{program.digest}.{'both' if gradients else 'forward'}.verified"
    if program.operations > LARGE and verdict.exists():
        return
    if problem := disagreement(compiled, samples, gradients):
        raise UntraceableError(
            f"is not true to its trace, which gives {problem}; it may keep state between calls, draw random numbers "
            "outside PyTorch, or depend on the number of envs"
        )
    if program.operations > LARGE:
        verdict.touch()


def disagreement(runner: Runner, samples: Samples, gradients: bool) -> str | None:
    """How compiled code differs from its function in PyTorch, if it does."""
    fast, function = functools.partial(apply, runner), runner.program.function
    inputs = samples(fast)
    ours, theirs = (_numbers(call, function, inputs, gradients) for call in (fast, function.call))
    for kind in ours:
        finite = theirs[kind].isfinite()
        size = theirs[kind].abs().where(finite, 0)
        slack = TOLERANCES[kind] * (size + size.median(0).values + 1e-2 * size.median(1, keepdim=True).values) + 1e-6
        strays = (finite & ~((ours[kind] - theirs[kind]).abs() <= slack)).any(1)
        if strays.float().mean() > STRAY_SHARE:
            return f"other {kind} in {strays.sum()} of {len(strays)} envs"
    return None


def _numbers(call: Callable, function: Function, inputs: Sequence[Tensor], gradients: bool) -> dict[str, Tensor]:
    """Every output [env, number], and the gradient [env, number] of a fixed mixture of them."""
    given, taken = function.differentiable if gradients else (0, 0)
    leaves = [tensor.detach().clone().requires_grad_(index < given) for index, tensor in enumerate(inputs)]
    with torch.enable_grad():
        outputs = [output.reshape(len(output), -1).float() for output in call(*(leaf.clone() for leaf in leaves))]
        numbers = {"values": torch.cat(outputs, 1).detach()}
        if gradients:
            mixed = torch.cat(outputs[:taken], 1)
            total = (mixed * torch.randn(mixed.shape, generator=torch.Generator().manual_seed(0))).sum()
            total = total + 0 * leaves[0].sum()  # It may have no gradient at all.
            numbers["gradients"] = torch.cat(torch.autograd.grad(total, leaves[:given], materialize_grads=True), 1)
    return numbers

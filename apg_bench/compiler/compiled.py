"""A function that was compiled and found to agree with PyTorch, as an operation under autograd."""

import contextlib
import dataclasses
import functools
import hashlib
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from apg_bench import warp_internals
from apg_bench.activity import doing
from apg_bench.compiler.cpu import LARGE, CpuProgram
from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.program import Function, Program, innermost_line, trace
from apg_bench.compiler.tracer import OneEnvError
from apg_bench.errors import UserError
from apg_bench.first_order import first_order_only
from apg_bench.kernels import toolchain

# An env disagrees if a number is off by this share of that number's size over the envs.
TOLERANCES = {"values": 2e-3, "gradients": 2e-2}
# The share of envs that may disagree. Rounding decides a kink either way, and contact magnifies that.
STRAY_SHARE = 0.1
_SOLVER_STRAY_SHARE = 0.3  # With the constraint solver, whose two forms stop at different points within its tolerance.
_SMALL_STRAY_SHARE = 0.03  # A small program rounds less, so two envs of a sample are too many.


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
            with doing(f"Tracing {name or 'the task'}"):
                compiled = CpuProgram(trace(function, [tensor[:envs] for tensor in example]), name)
            _verify(compiled, samples, gradients and function.differentiable[0] > 0)
            return compiled
        except Exception as error:
            if envs == 2 and not isinstance(error, UntraceableError | UserError):
                place = innermost_line(traceback.extract_tb(error.__traceback__))
                why = f"fails while it is traced, with {type(error).__name__}: {error}"
                raise UntraceableError(why).at(place) from error
            if envs == 2:
                raise
            if not isinstance(error, OneEnvError):
                with torch.no_grad():  # A plain call raises the function's own errors, and fills its caches.
                    function.call(*(tensor.clone() for tensor in example))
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
        ctx.runner, ctx.sources, ctx.inputs = runner, inputs, torch.cat(inputs, 1)
        sizes, taken = runner.program.outputs, runner.program.function.differentiable[1]
        keeps_tape = getattr(runner, "keeps_tape", False) and any(ctx.needs_input_grad)
        results, *tape = runner.forward_with_tape(ctx.inputs) if keeps_tape else [runner.forward(ctx.inputs)]  # type: ignore[attr-defined]
        ctx.save_for_backward(*tape)  # So autograd frees it as soon as it has been used.
        *outputs, rest = results.split_with_sizes([*sizes[:taken], sum(sizes[taken:])], 1)
        ctx.mark_non_differentiable(rest)
        return *outputs, rest

    @staticmethod
    @first_order_only
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        function = ctx.runner.program.function
        given, taken = function.differentiable
        d_inputs = ctx.runner.backward(ctx.inputs, torch.cat(cotangents[:taken], 1), *ctx.saved_tensors)
        return None, *d_inputs.split_with_sizes(function.inputs[:given], 1), *[None] * (len(function.inputs) - given)


def _verify(compiled: CpuProgram, samples: Samples, gradients: bool) -> None:
    program = compiled.program
    _ = compiled.both_ways if gradients else None  # Reading this compiles both passes, side by side.
    # PyTorch takes seconds over a robot's step, so a large program's verdict is kept beside its code.
    fixed = np.delete(program.constants.numpy(), program.adjustable).tobytes()
    facts = program.digest, gradients, torch.__version__, warp_internals.machine(), fixed
    verdict = toolchain.cache_folder() / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}.verified"
    with contextlib.suppress(OSError, ValueError):
        compiled.comparison_seconds = float(verdict.read_text())
        return
    inputs = samples(functools.partial(apply, compiled))
    began = time.perf_counter()
    if problem := disagreement_on(compiled, inputs, gradients):
        raise untrue(program, problem)
    compiled.comparison_seconds = time.perf_counter() - began
    if program.operations > LARGE:
        with contextlib.suppress(OSError):
            verdict.write_text(str(compiled.comparison_seconds))


def untrue(program: Program, problem: str) -> UntraceableError:
    if program.float64:
        why = f"computes in float64, and its compiled form, in float32, gives {problem}; measure from a nearer origin"
        return UntraceableError(why).at(program.float64)
    return UntraceableError(
        f"is not true to its trace, which gives {problem}; it may keep state between calls, draw random numbers "
        "outside PyTorch, or depend on the number of envs"
    )


def disagreement(runner: Runner, samples: Samples, gradients: bool) -> str | None:
    """How compiled code differs from its function in PyTorch, if it does."""
    return disagreement_on(runner, samples(functools.partial(apply, runner)), gradients)


@doing("Checking the compiled step")
def disagreement_on(
    runner: Runner,
    inputs: Sequence[Tensor],
    gradients: bool,
    usual: Sequence[Tensor] | None = None,
    reference: Runner | None = None,
) -> str | None:
    """The inputs are on the CPU, where PyTorch computes too. The runner may be on another device.

    A number's typical size is at least that on the `usual` inputs, since speeds vanish at rest but rounding does not.
    A `reference` stands in for PyTorch, which takes seconds over a robot's step.
    """

    def run(*tensors: Tensor) -> list[Tensor]:
        device = getattr(runner, "device", "cpu")
        return [output.cpu() for output in apply(runner, *(tensor.to(device) for tensor in tensors))]

    function = runner.program.function
    if reference:
        function = dataclasses.replace(function, call=functools.partial(apply, reference))
    ours, theirs = (_numbers(call, function, inputs, gradients) for call in (run, function.call))
    on_usual = _numbers(run, function, usual, gradients) if usual else theirs
    is_large = runner.program.operations > LARGE
    allowed = _SOLVER_STRAY_SHARE if runner.program.natives else STRAY_SHARE if is_large else _SMALL_STRAY_SHARE
    for kind in ours:
        size = theirs[kind].abs().nan_to_num(0, 0)
        typical = size.median(0).values.maximum(on_usual[kind].abs().nan_to_num(0, 0).median(0).values)
        slack = TOLERANCES[kind] * (size + typical + 1e-2 * size.median(1, keepdim=True).values) + 1e-6
        strays = (theirs[kind].isfinite() & ~((ours[kind] - theirs[kind]).abs() <= slack)).any(1)
        if strays.float().mean() > (allowed if is_large else 0):
            strays &= _is_steady(function, inputs, gradients, kind, theirs[kind], slack)
            if strays.float().mean() > allowed:
                return f"other {kind} in {strays.sum()} of {len(strays)} envs"
    return None


def _is_steady(
    function: Function, inputs: Sequence[Tensor], gradients: bool, kind: str, numbers: Tensor, slack: Tensor
) -> Tensor:
    """[env]: whether PyTorch's own numbers withstand a change of the inputs that is as small as rounding.

    Whole numbers stay, since they may be indices. If most envs do not withstand it, the function itself is unsteady.
    """
    steady, generator = torch.ones_like(numbers[:, 0], dtype=torch.bool), torch.Generator().manual_seed(0)
    nudges = [3e-7 * torch.randn(each.shape, generator=generator).sign().to(each) * each for each in inputs]
    for sign in 1, -1:
        pairs = zip(inputs, nudges, strict=True)
        nudged = [torch.where(each == each.round(), each, each + sign * nudge) for each, nudge in pairs]
        steady &= ~((_numbers(function.call, function, nudged, gradients)[kind] - numbers).abs() > slack / 2).any(1)
    return steady | (steady.float().mean() < 0.5)


def _numbers(call: Callable, function: Function, inputs: Sequence[Tensor], gradients: bool) -> dict[str, Tensor]:
    """Every output [env, number], and the gradient [env, number] of a fixed mixture of them."""
    given, taken = function.differentiable if gradients else (0, 0)
    leaves = [tensor.detach().clone().requires_grad_(index < given) for index, tensor in enumerate(inputs)]
    with torch.enable_grad():
        outputs = [output.reshape(len(output), -1).float() for output in call(*(leaf.clone() for leaf in leaves))]
        numbers = {"values": torch.cat(outputs, 1).detach()}
        if gradients:
            mixed = torch.cat(outputs[:taken], 1)
            total = (mixed * torch.randn(mixed.shape, generator=torch.Generator().manual_seed(0)).to(mixed)).sum()
            total = total + 0 * leaves[0].sum()  # It may have no gradient at all.
            numbers["gradients"] = torch.cat(torch.autograd.grad(total, leaves[:given], materialize_grads=True), 1)
    return numbers

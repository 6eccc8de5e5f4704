"""Gradients that the user's code decides: custom `autograd.Function`s, hooks and TorchScript.

Autograd does not show these to a dispatch mode. So their calls are intercepted, and their backward is traced too.
"""

import contextlib
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import _SingleLevelFunction

from apg_bench.compiler.branches import RetraceError
from apg_bench.compiler.graph import CustomGradient, UntraceableError
from apg_bench.compiler.source_lines import innermost_line


class CustomGradients:
    """`hooked` numbers the results that get a hook. It grows when a trace finds another, which then begins again."""

    def __init__(self, tracer: Any, hooked: set[int]) -> None:
        self.tracer, self.hooked, self.traced = tracer, hooked, set[Any]()
        self._results: dict[int, tuple[int, Tensor]] = {}  # By id: each result's number, and the result.
        self._hooks: dict[int, CustomGradient] = {}

    @contextlib.contextmanager
    def intercepting(self) -> Iterator[None]:
        def apply(function: Any, *args: Any, **kwargs: Any) -> Any:
            outputs = super(_SingleLevelFunction, function).apply(*args, **kwargs)  # type: ignore[misc]
            with self.tracer.noting_errors():
                return outputs if self.tracer.is_passive else self._with_own_backward(args, outputs)

        def unoptimized(call: Callable[..., Any]) -> Callable[..., Any]:
            def run(script: Any, *args: Any, **kwargs: Any) -> Any:
                # An optimised plan fuses operations, and differentiates them out of autograd's sight.
                with contextlib.suppress(RuntimeError):  # It has none yet.
                    script._debug_flush_compilation_cache()
                with torch.jit.optimized_execution(False), self.tracer.in_script():
                    return call(script, *args, **kwargs)

            return run

        with contextlib.ExitStack() as patches:
            patches.enter_context(_patched(_SingleLevelFunction, "apply", classmethod(apply)))
            for kind in torch._C.ScriptFunction, torch._C.ScriptMethod:
                patches.enter_context(_patched(kind, "__call__", unoptimized(kind.__call__)))
            yield

    def numbered(self, result: Any) -> Any:
        """A hook gets the gradient of every use of its tensor, so that tensor has nodes of its own from the start."""
        if not isinstance(result, Tensor) or id(result) in self._results:
            return result
        if len(self._results) in self.hooked:
            tracer = self.tracer
            with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
                nodes, result = list(tracer.shadows.read(result).flat), result.clone()
            self._hooks[id(result)] = custom = tracer.graph.with_own_gradient(nodes, tracer.scope)
            tracer.shadows.write(result, custom.outputs)
        self._results[id(result)] = len(self._results), result
        return result

    def hook(self, tensor: Tensor, hook: Callable[[Tensor], Tensor | None]) -> None:
        with self.tracer.noting_errors():
            self.tracer.need_two_envs()
            if id(tensor) not in self._results or tensor._version:
                why = "has a hook on a tensor that was written to; a hook on its clone() would compile"
                raise UntraceableError(why)
            if id(tensor) not in self._hooks:
                self.hooked.add(self._results[id(tensor)][0])
                raise RetraceError
            with self._backward_of(custom := self._hooks[id(tensor)]):
                changed = hook(gradient := self.tracer.holding(torch.ones_like(tensor), custom.gradients))
                custom.gradients = self.tracer.nodes_of(gradient if changed is None else changed)

    def _with_own_backward(self, args: tuple, outputs: Any) -> Any:
        tracer, listed = self.tracer, list(outputs) if isinstance(outputs, tuple) else [outputs]
        places = [place for place, each in enumerate(listed) if isinstance(each, Tensor) and each.requires_grad]
        if not places:
            return outputs
        tracer.need_two_envs()
        if any(listed[place] is arg for place in places for arg in args):
            raise UntraceableError("has an autograd.Function that writes to its input; a new tensor would compile")
        self.traced.add(context := listed[places[0]].grad_fn)
        values = [node for place in places for node in tracer.nodes_of(listed[place].detach())]
        custom = tracer.graph.with_own_gradient(values, tracer.scope)
        cotangents, results = iter(custom.cotangents), iter(custom.outputs)
        with self._backward_of(custom):
            given = [torch.zeros_like(each) if isinstance(each, Tensor) else None for each in listed]
            for place in places:
                ones = torch.ones_like(listed[place])
                given[place] = tracer.holding(ones, list(islice(cotangents, ones.numel())))
            gradients, custom.inputs, custom.gradients = context.apply(*given), [], []
            for arg, gradient in zip(args, gradients if isinstance(gradients, tuple) else [gradients], strict=False):
                has_gradient = isinstance(arg, Tensor) and arg.requires_grad and gradient is not None
                if has_gradient and tracer.shadows.varies(arg):
                    custom.inputs += tracer.nodes_of(arg)
                    custom.gradients += tracer.nodes_of(gradient.sum_to_size(arg.shape))
        for place in places:  # An output may share its memory with an input.
            listed[place] = tracer.holding(listed[place], list(islice(results, listed[place].numel())))
        return tuple(listed) if isinstance(outputs, tuple) else listed[0]

    @contextlib.contextmanager
    def _backward_of(self, custom: CustomGradient) -> Iterator[None]:
        nodes = self.tracer.graph.nodes
        first = len(nodes)
        with torch.no_grad(), self.tracer.ignoring_faults():
            yield
        custom.body += nodes[first:]
        if any(node.op == "loop" for node in custom.body):
            raise UntraceableError("has a `repeat` in a custom backward; a Python loop would compile")


@contextlib.contextmanager
def _patched(owner: type, name: str, value: Any) -> Iterator[None]:
    before = vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before) if before else delattr(owner, name)


def hidden_gradient(outputs: Sequence[Tensor], traced: set[Any]) -> Any:
    """A node of autograd's graph that does something which the trace lacks, if there is one."""
    waiting, seen = [output.grad_fn for output in outputs], set()
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        is_plain = getattr(torch._C._functions, type(node).__name__, None) is type(node)  # type: ignore[attr-defined]
        if not (is_plain or node in traced) or _has_hooks(node):
            return node
        waiting += [following for following, _ in node.next_functions]
    return None


def _has_hooks(node: Any) -> bool:
    """Autograd lists a node's hooks only in the handle of a new one."""
    for register in node.register_hook, node.register_prehook:
        with register(print) as handle:
            if len(handle.hooks_dict_ref()) > 1:
                return True
    return False


def describe_hidden(node: Any) -> UntraceableError:
    """`node` must have been made under anomaly detection, which stores where that was."""
    found = re.findall(r'File "(.+)", line (\d+)', "".join(node.metadata.get("traceback_", ())))
    place = innermost_line([traceback.FrameSummary(file, int(line), "") for file, line in found]) if found else None
    name = re.sub(r"Backward\d*$", "", node.name().rpartition("::")[2])
    hooked, unseen = f"a hook on the autograd node of {name}", f"{name}, whose gradient the tracer cannot see"
    advice = "plain operations, an autograd.Function or Tensor.register_hook would compile"
    return UntraceableError(f"uses {hooked if _has_hooks(node) else unseen}; {advice}").at(place)

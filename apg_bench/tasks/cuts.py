"""Watch a task's code for the calls that cut a gradient."""

import traceback
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from apg_bench.compiler.program import innermost_line

_CUTS = {
    Tensor.detach: ".detach()",
    torch.detach: "torch.detach",
    Tensor.data.__get__: ".data",  # type: ignore[attr-defined]
    Tensor.item: ".item()",
    Tensor.tolist: ".tolist()",
    Tensor.__float__: "float()",
    torch.tensor: "torch.tensor(...)",
}


class OtherCutsError(Exception):
    """The code made other cuts than the frozen ones, as a robot's solver does when its contacts change."""


class Cuts(TorchFunctionMode):
    """Records what each cut returned. With `frozen`, the cuts return those values again, whatever they are given.

    Finite differences through frozen cuts measure the gradient that autograd is meant to give.
    """

    def __init__(self, frozen: "Cuts | None" = None) -> None:
        super().__init__()
        self.frozen, self.calls = frozen, 0
        self.values: dict[int, Any] = {}
        self.places: dict[str, None] = {}
        self.hook_places: dict[str, None] = {}

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is Tensor.register_hook:
            self.hook_places[f"the hook at {innermost_line()}"] = None
        is_cut = func in _CUTS or (not torch.is_grad_enabled() and isinstance(result, Tensor))
        if not is_cut or _is_inside_function():
            return result
        self.calls += 1
        if self.frozen is not None:
            frozen = self.frozen.values.get(self.calls, result)
            if getattr(frozen, "shape", None) != getattr(result, "shape", None):
                raise OtherCutsError
            return _copied(frozen)
        if any(isinstance(arg, Tensor) and arg.requires_grad for arg in args):
            self.values[self.calls] = _copied(result)
            self.places[f"{_CUTS.get(func, 'torch.no_grad()')} at {innermost_line()}"] = None
        return result


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


def _is_inside_function() -> bool:
    """A custom `autograd.Function` may detach as it likes: its `backward` stands for all of it."""
    codes = (frame.f_code for frame, _ in traceback.walk_stack(None))
    return any(code.co_name == "apply" and "autograd" in code.co_filename for code in codes)

"""The calls that the tracer must see before PyTorch's dispatcher does, or that never reach it."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.indexing import one_hot
from apg_bench.compiler.shadows import Shadows

ESCAPES = {Tensor.numpy, Tensor.__array__, Tensor.tolist, Tensor.data_ptr, Tensor.__dlpack__}
FROM_LISTS = {torch.tensor, torch.as_tensor, Tensor.new_tensor}
_is_nonzero = Tensor.__bool__
_is_close = torch.allclose, Tensor.allclose
# These are rewritten into operations that leave every decision to one call of `bool`.
REWRITTEN: dict[Any, Callable[..., Any]] = {
    F.one_hot: one_hot,
    Tensor.__bool__: lambda x: _is_nonzero(x if x.dtype == torch.bool else x != 0),
    **dict.fromkeys(_is_close, lambda *args, **kwargs: bool(torch.isclose(*args, **kwargs).all())),
    **dict.fromkeys((torch.equal, Tensor.equal), lambda a, b: a.shape == b.shape and bool((a == b).all())),
}


class Escapes(TorchFunctionMode):
    """Refuses the ways of reading a tensor that no dispatch mode sees."""

    def __init__(self, shadows: Shadows, tracer: Any = None) -> None:
        super().__init__()
        self.shadows, self._tracer = shadows, tracer

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        tracer, kwargs = self._tracer, kwargs or {}
        is_watched = func in ESCAPES or func in FROM_LISTS or func in REWRITTEN or func is Tensor.register_hook
        if not is_watched or (tracer and tracer.is_passive) or not self._any_varies(args):
            return func(*args, **kwargs)
        if func in ESCAPES:
            why = "takes a tensor's values out of PyTorch, as into NumPy or a list; PyTorch's functions would compile"
            self._refuse(why)
        if func in FROM_LISTS and not isinstance(args[-1], Tensor) and self._any_varies(args[-1]):
            self._refuse("copies values into torch.tensor([...]); torch.stack would compile")
        if func is Tensor.register_hook and tracer:
            tracer.custom.hook(*args, **kwargs)
        return REWRITTEN.get(func, func)(*args, **kwargs)

    def _any_varies(self, value: Any) -> bool:
        return any(map(self.shadows.varies, tensors_in(value)))

    def _refuse(self, why: str) -> None:
        raise self._tracer.noted(UntraceableError(why)) if self._tracer else UntraceableError(why)


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(part)

"""Ordinary PyTorch code, which makes its tensors on the CPU, on another device."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

CPU = torch.device("cpu")
_CROSS_DEVICES = {Tensor.to, Tensor.copy_, Tensor.type_as}


@contextlib.contextmanager
def task_code_on(device: torch.device) -> Iterator[None]:
    """New tensors are made on the device, and a constant on the CPU is copied there when it meets one of them."""
    if device.type == "cpu":
        yield
        return
    with device, _ConstantsFollow(device):
        yield


class _ConstantsFollow(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        devices = {leaf.device.type for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
        if len(devices) > 1 and func not in _CROSS_DEVICES:
            name = func.__name__
            is_in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            if is_in_place and args[0].device.type == "cpu":
                raise RuntimeError(f"{name} writes to a tensor on the CPU; make it in step(), or use device=cpu")
            args, kwargs = tree_map_only(Tensor, lambda tensor: tensor.to(self.device), (args, kwargs))
        return func(*args, **(kwargs or {}))

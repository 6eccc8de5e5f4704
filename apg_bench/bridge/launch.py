"""Launch Warp kernels on PyTorch tensors, with little overhead and on PyTorch's stream."""

import threading
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.bridge import start_warp
from apg_bench.warp_internals import argument_types, empty_array_argument


def current_stream(device: torch.device) -> Any:
    """PyTorch's current stream as a Warp stream, or None on the CPU."""
    start_warp()
    return wp.stream_from_torch(torch.cuda.current_stream(device)) if device.type == "cuda" else None


class Launcher(threading.local):
    """A kernel's launch, recorded once a thread and updated in place.

    An array's argument is a tensor, and that of a struct of arrays a tuple of tensors.
    """

    def __init__(self, kernel: wp.Kernel, device: torch.device, block: int = 256) -> None:
        start_warp()
        self.device = device
        self.launch = wp.Launch(kernel, wp.device_from_torch(device), block_dim=block if device.type == "cuda" else 1)
        self.types = argument_types(kernel)
        self.threads = 0
        self.previous: list[Any] = [None] * len(self.types)
        self.views: dict[int, list[_View]] = {}

    def __call__(self, threads: int, *arguments: Any) -> None:
        if threads != self.threads:
            self.launch.set_dim(threads)
            self.threads = threads
        views, previous = self.views, self.previous
        for index, value in enumerate(arguments):
            if isinstance(value, tuple):
                for view, tensor in zip(views.get(index) or self._bind_struct(index), value, strict=True):
                    view.point_at(tensor)
            elif isinstance(value, Tensor):
                (views.get(index) or self._bind_array(index))[0].point_at(value)
            elif value is not previous[index]:
                self.launch.set_param_at_index(index, value)
                previous[index] = value
        self.launch.launch(stream=current_stream(self.device) if self.device.type == "cuda" else None)

    def _bind_array(self, index: int) -> list["_View"]:
        array = empty_array_argument(self.types[index])
        self.launch.set_param_at_index_from_ctype(index, array)
        return self.views.setdefault(index, [_View(array, self.types[index].ndim)])

    def _bind_struct(self, index: int) -> list["_View"]:
        struct, fields = self.types[index].ctype(), self.types[index].vars.items()
        self.launch.set_param_at_index_from_ctype(index, struct)
        return self.views.setdefault(index, [_View(getattr(struct, name), field.type.ndim) for name, field in fields])


class _View:
    """A kernel's array. A tensor's leading dimensions are the array's, with any strides; the rest is one element."""

    def __init__(self, array: Any, dimensions: int) -> None:
        self.array, array.ndim = array, dimensions
        self.layout: Any = None

    def point_at(self, tensor: Tensor) -> None:
        array, layout = self.array, (tensor.shape, tensor.stride())
        array.data = tensor.data_ptr()
        if layout != self.layout:
            self.layout, tensor = layout, torch.atleast_1d(tensor)
            for axis in range(array.ndim):
                array.shape[axis] = tensor.shape[axis]
                array.strides[axis] = tensor.stride(axis) * tensor.element_size()


def warp_can_use(device: torch.device) -> bool:
    """Warp needs a newer driver and GPU than PyTorch does."""
    start_warp()
    return device.type != "cuda" or (device.index or 0) < wp.get_cuda_device_count()

"""Launch Warp kernels on PyTorch tensors, with little overhead and on PyTorch's stream."""

import threading
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.bridge import start_warp


def current_stream(device: torch.device) -> Any:
    """PyTorch's current stream as a Warp stream, or None on the CPU."""
    start_warp()
    return wp.stream_from_torch(torch.cuda.current_stream(device)) if device.type == "cuda" else None


class Launcher(threading.local):
    """A kernel's launch, recorded once a thread and updated in place.

    A tensor's leading dimensions are the array's, with any strides; the rest is one contiguous element.
    """

    def __init__(self, kernel: wp.Kernel, device: torch.device) -> None:
        start_warp()
        self.device = device
        self.launch = wp.Launch(kernel, wp.device_from_torch(device))
        self.types = [argument.type for argument in kernel.adj.args]
        self.threads = 0
        self.previous: list[Any] = [None] * len(self.types)
        self.arrays: dict[int, Any] = {}

    def __call__(self, threads: int, *arguments: Any) -> None:
        if threads != self.threads:
            self.launch.set_dim(threads)
            self.threads = threads
        for index, value in enumerate(arguments):
            if isinstance(value, Tensor):
                layout = (value.shape, value.stride())
                if layout != self.previous[index]:
                    self._describe(index, value)
                    self.previous[index] = layout
                self.arrays[index].data = value.data_ptr()
            elif value is not self.previous[index]:
                self.launch.set_param_at_index(index, value)
                self.previous[index] = value
        self.launch.launch(stream=current_stream(self.device) if self.device.type == "cuda" else None)

    def _describe(self, index: int, tensor: Tensor) -> None:
        array = self.arrays[index] = self.types[index].__ctype__()
        array.ndim = self.types[index].ndim
        tensor = torch.atleast_1d(tensor)
        for axis in range(array.ndim):
            array.shape[axis] = tensor.shape[axis]
            array.strides[axis] = tensor.stride(axis) * tensor.element_size()
        self.launch.set_param_at_index_from_ctype(index, array)

"""Launching a compiled kernel through the CUDA driver, in PyTorch's context and on its stream."""

import contextlib
import ctypes
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from apg_bench.compiler import nvrtc


class Kernel:
    """The function `kernel` of a source. It takes an int, and then pointers."""

    def __init__(self, source: str, device: torch.device) -> None:
        self.device, (major, minor) = device, torch.cuda.get_device_capability(device)
        self.function = _load(nvrtc.compile_for(10 * major + minor, source).code, device.index)

    def __call__(self, blocks: int, threads: int, number: int, *tensors: Tensor) -> None:
        values = number, *(tensor.data_ptr() for tensor in tensors)
        types = ctypes.c_int, *[ctypes.c_void_p] * len(tensors)
        stream = torch.cuda.current_stream(self.device).cuda_stream
        with _in_context(self.device.index):
            _call("cuLaunchKernel", self.function, blocks, 1, 1, threads, 1, 1, 0, stream, (values, types), 0)


def memory_of(device: torch.device) -> int:
    return torch.cuda.get_device_properties(device).total_memory


@functools.cache
def _load(code: bytes, index: int) -> Any:
    """A module stays loaded, since a CUDA graph may hold its function."""
    with _in_context(index):
        return _call("cuModuleGetFunction", _call("cuModuleLoadData", code), b"kernel")


@contextlib.contextmanager
def _in_context(index: int) -> Iterator[None]:
    """Autograd calls from a thread of its own, which may have no context yet."""
    _call("cuCtxPushCurrent", _primary_context(index))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent")


@functools.cache
def _primary_context(index: int) -> Any:
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", index))


def _call(function: str, *arguments: Any) -> Any:
    from cuda.bindings import driver

    status, *results = getattr(driver, function)(*arguments)
    if status:
        raise RuntimeError(f"{function} gave {status.name}")
    return results[0] if results else None

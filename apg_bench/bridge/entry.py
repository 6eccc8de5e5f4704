"""A Warp kernel as a C function, for our own kernels to call. With `kernels/toolchain.py`, it holds every private Warp name."""

import ctypes
from typing import Any

import warp as wp

from apg_bench.bridge import start_warp


class KernelEntry:
    """`address(bounds, arguments)` runs the kernel once, on the CPU."""

    def __init__(self, kernel: wp.Kernel, *arguments: Any) -> None:
        start_warp()
        self._launch = wp.launch(kernel, 1, arguments, device="cpu", record_cmd=True)
        self.bounds, *values = self._launch.params
        fields = [(f"field{number}", type(value)) for number, value in enumerate(values)]
        self.arguments = type("Arguments", (ctypes.Structure,), {"_fields_": fields})(*values)
        self.address = ctypes.cast(self._launch.hooks.forward, ctypes.c_void_p).value

"""Memory that kernels use again and again."""

import contextlib
import math
import mmap

import torch
from torch import Tensor

HUGE_PAGE = 2**21


def long_lived(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Tensor:
    """Zeros. A large tensor gets huge pages, since a kernel that strides over small ones waits on TLB misses."""
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE_PAGE // 4 or not hasattr(mmap, "MADV_HUGEPAGE"):
        return torch.zeros(shape, dtype=dtype)
    pages = mmap.mmap(-1, size + 2 * HUGE_PAGE, mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # Not every Linux has them.
        pages.madvise(mmap.MADV_HUGEPAGE)
    offset = -torch.frombuffer(pages, dtype=torch.uint8).data_ptr() % HUGE_PAGE
    return torch.frombuffer(pages, dtype=dtype, count=math.prod(shape), offset=offset).view(shape)


class Workspace:
    """Scratch memory, which grows to the most that was asked of it."""

    def __init__(self) -> None:
        self._size = self._address = 0

    def address(self, floats: float) -> int:
        if self._size < floats:
            self._floats = long_lived((int(floats),))
            self._size, self._address = int(floats), self._floats.data_ptr()
        return self._address

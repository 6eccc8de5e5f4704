"""The kernels in this folder's headers, compiled once for all tasks and networks, and called on tensors.

A kernel takes one struct, whose fields Python reads from the header: so they are written down once, and set by name.
"""

import ctypes
import functools
import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from apg_bench.kernels import toolchain

LANES = 16
HEADERS = ("lanes.h", "product.h", "network.h", "program.h", "rollout.h", "adam.h", "minibatch.h", "statistics.h")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DTYPES = {"int": torch.int32, "long": torch.int64, "float": torch.float32, "double": torch.float64, "bool": torch.bool}
_PLAIN = {int, float, bool, type(None)}
_SCALARS = {"int": ctypes.c_int, "float": ctypes.c_float, "double": ctypes.c_double, "bool": ctypes.c_bool}


@functools.cache
def header(name: str) -> str:
    return Path(__file__).with_name(name).read_text()


def struct(name: str, /, **fields: Any) -> Any:
    """A pointer field takes a contiguous tensor, another struct, an address or None. The struct keeps them alive."""
    return _filled(_struct_type(name)(), (fields,))


def changed(original: Any, *changes: dict[str, Any]) -> Any:
    """A copy of a struct with other values in some fields."""
    copy = _filled(type(original).from_buffer_copy(original), changes)
    copy.held = original, changes
    return copy


def _filled(instance: Any, changes: tuple[dict[str, Any], ...]) -> Any:
    instance.held, dtypes = changes, instance.dtypes
    for fields in changes:
        for key, value in fields.items():
            if type(value) in _PLAIN:
                setattr(instance, key, value)
            elif not isinstance(value, Tensor):
                setattr(instance, key, ctypes.addressof(value))
            elif value.is_contiguous() and (value.dtype is dtypes.get(key) or key not in dtypes):
                setattr(instance, key, value.data_ptr())
            else:
                raise TypeError(f"a kernel's {key} must be a contiguous {dtypes.get(key)} tensor, and is {value.dtype}")
    return instance


def call(name: str, /, **fields: Any) -> Any:
    """Run a kernel on a new struct of its arguments, and return that struct, which may hold results."""
    function, argument = kernel(name)
    arguments = struct(argument, **fields)
    function(ctypes.byref(arguments))
    return arguments


class Repeated:
    """A kernel that is called often, on mostly the same arguments. Only those that are new objects are set again."""

    def __init__(self, name: str) -> None:
        self._function, argument = kernel(name)
        self._arguments, self._given = struct(argument), dict[str, Any]()

    def __call__(self, **fields: Any) -> Any:
        given = self._given
        if new := {key: value for key, value in fields.items() if given.get(key) is not value}:
            _filled(self._arguments, (new,))
            given.update(new)
        self._function(ctypes.byref(self._arguments))
        return self._arguments


@functools.cache
def kernel(name: str) -> tuple[Any, str]:
    """The function, which releases the GIL, and the name of its struct."""
    declared = re.search(rf"KERNEL {name}\((?:const )?(\w+)&", _source())
    assert declared, name
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address(name)), declared[1]


def address(name: str) -> int:
    return _module().address(name)


@functools.cache
def _source() -> str:
    return "".join(map(header, HEADERS))


@functools.cache
def _module() -> toolchain.Module:
    # glibc would give each rollout's large tensors back to the system. Faulting them in again is slow.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**25), mallopt(_M_TRIM_THRESHOLD, 2**27)
    return toolchain.load([_source()], "the kernels")[0]


@functools.cache
def _struct_type(name: str) -> Any:
    """The fields come first in such a struct, before any function, and each declaration has one type."""
    body = re.sub(r"//.*", "", _source().split(f"struct {name} {{")[1].split("\n};")[0]).split("(")[0]
    fields, dtypes = list[tuple[str, Any]](), {}
    for kind, names in re.findall(r"(?:const )?(\w+)([ *][\w,\s*]+);", body):
        for declared in names.split(","):
            is_pointer = "*" in declared or kind not in _SCALARS
            fields.append((key := declared.strip(" *\n"), ctypes.c_void_p if is_pointer else _SCALARS[kind]))
            if kind in _DTYPES:
                dtypes[key] = _DTYPES[kind]
    # With slots, a misspelt field is an error.
    return type(name, (ctypes.Structure,), {"_fields_": fields, "dtypes": dtypes, "__slots__": ("held",)})

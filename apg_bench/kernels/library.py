"""The kernels in this folder's headers, compiled once for all tasks and networks, and called on tensors.

A kernel takes one struct. Its fields are declared in the header alone, and Python sets them by name.
"""

import ctypes
import functools
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench.kernels import toolchain

LANES = 16
HEADERS = (
    *("lanes.h", "product.h", "network.h", "program.h", "rollout.h"),
    *("adam.h", "soap.h", "minibatch.h", "statistics.h", "replay.h"),
)
_Report = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 3, ctypes.c_long)
_M_TRIM_THRESHOLD = -1  # Two of glibc's mallopt parameters.
_M_MMAP_THRESHOLD = -3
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
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address(name)), _fields(name)[0].struct


def address(name: str) -> int:
    return _module().address(name)


@functools.cache
def _module() -> toolchain.Module:
    # glibc would give each rollout's large tensors back to the system. Faulting them in again is slow.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**25), mallopt(_M_TRIM_THRESHOLD, 2**27)
    return toolchain.load(["".join(map(header, (*HEADERS, "exports.h")))], "the kernels")[0]


class _Field(NamedTuple):
    struct: str
    kind: str  # As in "const float *".
    name: str
    struct_size: int


def _fields(name: str) -> list[_Field]:
    """The fields of a struct, or of the struct that a kernel takes."""
    found = []

    def note(struct: bytes, kind: bytes, field: bytes, size: int) -> None:
        found.append(_Field(struct.decode(), kind.decode(), field.decode(), size))

    ctypes.CFUNCTYPE(None, _Report)(address(f"fields_of_{name}"))(_Report(note))
    return found


@functools.cache
def _struct_type(name: str) -> Any:
    fields = _fields(name)
    pointed = {field.name: field.kind.removeprefix("const ").removesuffix(" *") for field in fields}
    members = {"_fields_": [(field.name, _SCALARS.get(field.kind, ctypes.c_void_p)) for field in fields]}
    dtypes = {key: _DTYPES[kind] for key, kind in pointed.items() if kind in _DTYPES}
    # With slots, a misspelt field is an error.
    struct_type = type(name, (ctypes.Structure,), {**members, "dtypes": dtypes, "__slots__": ("held",)})
    assert ctypes.sizeof(struct_type) == fields[0].struct_size, f"{name} has a field of a type that Python lacks"
    return struct_type

"""Numbers and headers as C++ source."""

from pathlib import Path
from typing import Any

import numpy as np

from apg_bench.compiler.inline import literal
from apg_bench.physics.model import Array


def constants(**values: float) -> str:
    lines = (f"constexpr {type_of(np.array(value))} {name} = {listed(value)};\n" for name, value in values.items())
    return "".join(lines)


def tables(**named: Any) -> str:
    """Each has a spare last row, since C++ has no empty arrays."""
    source = ""
    for name, table in named.items():
        array = np.array(table, None if len(table) or np.ndim(table) > 1 else int)
        shape = "".join(f"[{size}]" for size in (len(array) + 1, *array.shape[1:]))
        source += f"TABLE {type_of(array)} {name}{shape} = {listed(array)};\n"
    return source


def type_of(values: Array) -> str:
    return {"f": "float", "b": "bool"}.get(values.dtype.kind, "int")


def listed(value: Any) -> str:
    if isinstance(value, np.ndarray):
        value = value.tolist()  # Python's own numbers are several times quicker, and a mesh has many.
    if isinstance(value, tuple | list):
        return "{" + ", ".join(map(listed, value)) + "}"
    return literal(value) if isinstance(value, float) else str(int(value))


def header(name: str) -> str:
    return Path(__file__).with_name(name).read_text()

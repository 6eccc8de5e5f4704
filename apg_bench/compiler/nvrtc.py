"""From CUDA source to a GPU's machine code, by the NVRTC that PyTorch's CUDA builds bring. It needs no GPU."""

import functools
import hashlib
import json
import re
import time
from typing import Any, NamedTuple

from apg_bench.errors import UserError
from apg_bench.kernels import toolchain

# As on a CPU, subnormal numbers are zero. Division must stay exact, or 41 // 41 could be 0.
OPTIONS = "-std=c++17", "-default-device", "--ftz=true", "-w"
# The mildest of NVRTC's three levels. A robot then compiles several times sooner, to code of about the same size.
_QUICK_COMPILE = "--Ofast-compile=min"
_HAS_QUICK_COMPILE = [12, 9]  # The first NVRTC with that option.


class Image(NamedTuple):
    code: bytes  # A cubin, or PTX for a GPU that is newer than this NVRTC.
    log: str
    seconds: float  # Of one core, when it was compiled.

    def __str__(self) -> str:
        needs = f", takes {self.registers} registers, and spills {self.spilled_bytes:,} bytes" if self.registers else ""
        return f"compiles in {self.seconds:.1f} s{needs}"

    @property
    def registers(self) -> int:
        return max(map(int, re.findall(r"Used (\d+) registers", self.log)), default=0)

    @property
    def spilled_bytes(self) -> int:
        """Stored, summed over the kernel and the functions that it calls."""
        return sum(map(int, re.findall(r"(\d+) bytes spill stores", self.log)))


def compile_for(capability: int, source: str) -> Image:
    """`capability` is 90 for sm_90. The result is cached."""
    options = [*OPTIONS, f"--gpu-architecture={target_for(capability)}", "--ptxas-options=-v"]
    if _call("nvrtcVersion") >= _HAS_QUICK_COMPILE:
        options.append(_QUICK_COMPILE)
    name = hashlib.sha256(repr((version(), options)).encode() + source.encode()).hexdigest()[:32]
    facts, _, code = toolchain.cached(f"{name}.cubin", lambda: _compile(source, options)).partition(b"\0")
    return Image(code, *json.loads(facts))


def target_for(capability: int) -> str:
    known = capabilities()
    if capability < known[0]:
        raise UserError(
            f"NVRTC {version()} compiles for sm_{known[0]} and newer, and not for sm_{capability}; "
            "a PyTorch build for CUDA 12 brings one that reaches further back"
        )
    return f"sm_{capability}" if capability in known else f"compute_{max(c for c in known if c < capability)}"


@functools.cache
def capabilities() -> list[int]:
    return sorted(_call("nvrtcGetSupportedArchs")[0])


@functools.cache
def version() -> str:
    return "{}.{}".format(*_call("nvrtcVersion"))


def _compile(source: str, options: list[str]) -> bytes:
    """The log and the seconds as JSON, a zero byte, and the code."""
    (program,), began = _call("nvrtcCreateProgram", source.encode(), b"step.cu", 0, [], []), time.thread_time()

    def fetch(what: str) -> bytes:
        buffer = bytearray(_call(f"nvrtcGet{what}Size", program)[0])
        _call(f"nvrtcGet{what}", program, buffer)
        return bytes(buffer)

    try:
        try:
            _call("nvrtcCompileProgram", program, len(options), [option.encode() for option in options])
        except RuntimeError as error:
            raise RuntimeError(f"{error}: {fetch('ProgramLog').decode(errors='replace')}") from None
        facts = fetch("ProgramLog").decode(errors="replace"), time.thread_time() - began
        is_machine_code = any("=sm_" in option for option in options)
        return json.dumps(facts).encode() + b"\0" + fetch("CUBIN" if is_machine_code else "PTX")
    finally:
        _call("nvrtcDestroyProgram", program)


def _call(function: str, *arguments: Any) -> list[Any]:
    try:
        from cuda.bindings import nvrtc

        status, *results = getattr(nvrtc, function)(*arguments)
    except (ImportError, RuntimeError) as error:
        raise UserError(
            "compiling for a GPU needs NVRTC and cuda-bindings, which PyTorch's CUDA builds bring. Beside a CPU build, "
            f"install them with pip install 'apg-bench[cuda]' ({str(error).strip()[:200]})"
        ) from None
    if status:
        raise RuntimeError(f"{function} gave {status.name}")
    return results

"""A program as machine code for this CPU, which takes 16 envs at a time."""

import ctypes
import functools
import hashlib
import re
from typing import Any

import torch
from torch import Tensor

from apg_bench.compiler.program import Program
from apg_bench.kernels import library, toolchain

LARGE = 3000  # Operations. Above this, harder optimisation takes much longer and gains little.
UNIT_PARTS = 8


class CpuProgram:
    """It takes and returns [env, number]."""

    def __init__(self, program: Program, name: str | None) -> None:
        self.program, self.name = program, name
        self.comparison_seconds = 0.0  # How long the comparison with PyTorch took.

    @functools.cached_property
    def forward_only(self) -> Any:
        """What kernels call, as a `Program` struct."""
        return self._struct(self._load("forward")[0], None)

    @functools.cached_property
    def both_ways(self) -> Any:
        return self._struct(*self._load("forward", "backward"))

    def forward(self, inputs: Tensor) -> Tensor:
        return self._run(self.forward_only, inputs.contiguous(), None, self.program.sizes[1])

    def backward(self, inputs: Tensor, d_outputs: Tensor) -> Tensor:
        return self._run(self.both_ways, inputs, d_outputs, self.program.sizes[2])

    def _run(self, struct: Any, inputs: Tensor, d_outputs: Tensor | None, size: int) -> Tensor:
        envs = inputs.shape[0]
        results = inputs.new_empty(envs, size)
        self._kernel(program=struct, envs=envs, inputs=inputs, d_outputs=d_outputs, results=results, work=self._work)
        return results

    @functools.cached_property
    def _kernel(self) -> library.Repeated:
        return library.Repeated("apply_program")

    @functools.cached_property
    def _work(self) -> Tensor:
        return torch.empty(library.LANES * (sum(self.program.sizes) + self.program.tape_size + 1))

    @functools.cached_property
    def _constants(self) -> Tensor:
        """The table of constants. Before it in memory lie the addresses that `NATIVE` reads, in reverse order."""
        natives, addresses = self.program.natives, []
        modules = toolchain.load([_header() + each.source() for each in natives], None, 2)
        for native, module in zip(natives, modules, strict=True):
            addresses += [native.host(), module.address("forward"), module.address("backward")]
        before = torch.tensor(addresses[::-1], dtype=torch.int64, device="cpu").view(torch.float32)
        return torch.cat([before, self.program.constants])[len(before) :] if natives else self.program.constants

    def _load(self, *directions: str) -> list[int]:
        sources = [getattr(self.program, direction) for direction in directions]
        if self.program.operations > LARGE:
            modules = _load_in_units(sources, self.name)
        else:
            modules = toolchain.load([_header() + source for source in sources], self.name, 2)
        return [module.address(direction) for module, direction in zip(modules, directions, strict=True)]

    def _struct(self, forward: int, backward: int | None, constants: Any = None) -> Any:
        sizes = dict(zip(("inputs", "outputs", "d_inputs", "d_outputs"), self.program.sizes, strict=True))
        code = {"forward": forward, "backward": backward, "constants": constants or self._constants}
        return library.struct("Program", **code, **sizes, tape=self.program.tape_size)


def _load_in_units(sources: list[str], name: str | None) -> list[toolchain.Module]:
    """A few parts make a unit. Units compile side by side, and an edit leaves those before it in the cache.

    Each source's entry calls its parts through pointers, which are set here.
    """
    entries, units = [], []
    for source in sources:
        _, *parts, entry = re.split(r"^(?=PART |ENTRY )", source, flags=re.MULTILINE)
        pointers = "".join(
            re.sub(r"PART void (\w+)(.*?) {.*", r"void (*\1)\2;", each, flags=re.DOTALL) for each in parts
        )
        # Entries of equal text would share their pointers.
        entries.append(f'extern "C" {{{pointers}}}\n{entry}// {hashlib.sha256(source.encode()).hexdigest()}')
        units += [(len(entries) - 1, "".join(parts[n : n + UNIT_PARTS])) for n in range(0, len(parts), UNIT_PARTS)]
    texts = [*entries, *(text for _, text in units)]
    modules = toolchain.load([_header('extern "C"') + text for text in texts], name, 1)
    for (entry_number, text), unit in zip(units, modules[len(entries) :], strict=True):
        for part in re.findall(r"PART void (\w+)", text):
            ctypes.c_void_p.from_address(modules[entry_number].address(part)).value = unit.address(part)
    return modules[: len(entries)]


def _header(part: str = "static __attribute__((noinline))") -> str:
    return library.header("lanes.h") + f'#define PART {part}\n#define ENTRY extern "C"\n'

"""Where in the user's code something happens."""

import itertools
import sys
import sysconfig
import traceback
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import torch

from apg_bench.paths import PACKAGE

_LIBRARIES = *(f"{Path(str(module.__file__)).parent}/" for module in (torch, np)), f"{PACKAGE}/", "<"


def innermost_line(frames: Sequence[traceback.FrameSummary] | None = None) -> str | None:
    """file:line of the innermost call that is neither PyTorch's nor this package's."""
    for frame in reversed(frames or within_trace()):
        is_python = str(Path(frame.filename).parent) == sysconfig.get_path("stdlib")
        if not is_python and (not frame.filename.startswith(_LIBRARIES) or frame.filename.startswith("<ipython")):
            return f"{frame.filename}:{frame.lineno}"
    return None


def within_trace() -> list[traceback.FrameSummary]:
    """The stack, without the callers of a trace that is under way: those are not at fault."""
    stack = traceback.StackSummary.extract(traceback.walk_stack(sys._getframe()), lookup_lines=False)
    return list(itertools.takewhile(lambda frame: frame.name != "_traced_call", stack))[::-1]


def call_site() -> Hashable:
    """The instruction that called PyTorch."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch", "apg_bench.compiler")):
        frame = frame.f_back
    return frame.f_code, frame.f_lasti


def call_path() -> Hashable:
    """Every instruction on the way from the traced function to here."""
    path = []
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "_traced_call":
            break
        path.append((frame.f_code, frame.f_lasti))
    return tuple(path)

"""Every private name of Warp that this package uses. pyproject.toml allows only the version that they were tested on.

Warp's bundled Clang is reached without importing Warp, which takes a second.
"""

import ctypes
import functools
import importlib.util
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apg_bench.errors import UserError
from apg_bench.processor import lacks_avx

# Warp's Clang turns AVX on for every x86 processor, after any flag.
_WITHOUT_AVX = """#pragma clang attribute push (__attribute__((target("no-avx"))), apply_to=function)
{}
#pragma clang attribute pop"""


def compile_cpp(source: str, path: Path, flags: Sequence[bytes], optimization: int) -> bool:
    """Write an object file, and say whether that worked."""
    source = _WITHOUT_AVX.format(source) if lacks_avx() else source
    names = (os.fsencode(name) for name in (path.with_suffix(".cpp"), _warp_folder() / "native", path))
    listed = (ctypes.c_char_p * (len(flags) + 1))(*flags, None)
    options = False, False, True, False, listed, optimization, False, False, None, 1
    return not _clang().wp_compile_cpp(source.encode(), *names, *options)


def load_object(path: Path) -> bool:
    return not _clang().wp_load_obj(os.fsencode(path), os.fsencode(path), False)


def address_in(path: Path, function: str) -> int:
    return _clang().wp_lookup(os.fsencode(path), function.encode())


def machine() -> tuple[bytes, ...]:
    """What compiled code depends on, beside its source."""
    return _clang().wp_get_host_cpu_name(), _clang().wp_get_host_cpu_features(), _clang().wp_warp_clang_version()


def repair_cache_when_loading() -> None:
    """Warp trusts its cache. From now on, a module that fails to load is removed from there and compiled again."""
    from warp import config
    from warp._src.context import Module

    load = Module.load

    @functools.wraps(load)
    def load_or_repair(module: Any, device: Any, block_dim: int | None = None, *args: Any, **kwargs: Any) -> Any:
        try:
            return load(module, device, block_dim, *args, **kwargs)
        except Exception as error:
            folder = Path(config.kernel_cache_dir, module.get_module_identifier(block_dim=block_dim))
            if not folder.exists() and not isinstance(error, OSError):
                raise
        shutil.rmtree(folder, ignore_errors=True)
        try:
            return load(module, device, block_dim, *args, **kwargs)
        except (OSError, ValueError) as error:
            raise UserError(f"cannot use Warp's cache {folder.parent}: {error}; set WARP_CACHE_PATH") from error

    Module.load = load_or_repair


def argument_types(kernel: Any) -> list[Any]:
    return [argument.type for argument in kernel.adj.args]


def last_parameter_type(function: Any) -> Any:
    return list(function.input_types.values())[-1]


def empty_array_argument(array_type: Any) -> Any:
    return array_type.__ctype__()


def entry_of(launch: Any) -> tuple[int | None, Any, Any]:
    """A recorded CPU launch as a C call: `address(&bounds, &arguments)`."""
    bounds, *values = launch.params
    fields = [(f"field{number}", type(value)) for number, value in enumerate(values)]
    arguments = type("Arguments", (ctypes.Structure,), {"_fields_": fields})(*values)
    return ctypes.cast(launch.hooks.forward, ctypes.c_void_p).value, bounds, arguments


@functools.cache
def _warp_folder() -> Path:
    spec = importlib.util.find_spec("warp")
    assert spec and spec.origin
    return Path(spec.origin).parent


@functools.cache
def _clang() -> Any:
    pattern = "lib{}.dylib" if sys.platform == "darwin" else "{}.so"
    clang, core = (ctypes.CDLL(str(_warp_folder() / "bin" / pattern.format(name))) for name in ("warp-clang", "warp"))
    for name in "wp_get_host_cpu_name", "wp_get_host_cpu_features", "wp_warp_clang_version":
        getattr(clang, name).restype = ctypes.c_char_p
    clang.wp_lookup.restype, core.wp_cpu_block_runtime_get_api.restype = ctypes.c_uint64, ctypes.c_void_p
    clang.wp_llvm_set_cpu_block_runtime(ctypes.c_void_p(core.wp_cpu_block_runtime_get_api()))
    return clang

"""Warp's bundled Clang, used without importing Warp. With `bridge/entry.py`, this holds every private Warp name."""

import ctypes
import functools
import hashlib
import importlib.util
import logging
import os
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apg_bench.errors import UserError

log = logging.getLogger(__name__)
FLAGS = (
    b"-march=native",
    b"-w",
    b"-ffp-contract=fast",
    b"-fno-signed-zeros",
)


@dataclass(frozen=True)
class Module:
    name: bytes

    def address(self, function: str) -> int:
        return _clang().wp_lookup(self.name, function.encode())


_loaded: dict[Path, Module] = {}


def load(sources: Sequence[str], what: str, optimization: int = 3) -> list[Module]:
    """Each source's machine code. What is not in the cache compiles first, side by side."""
    paths = [cache_folder() / f"{_digest(source, optimization)}.o" for source in sources]
    missing = {
        path: source for path, source in zip(paths, sources, strict=True) if path not in _loaded and not _is_whole(path)
    }
    if missing:
        log.info("  Compiling %s. Later runs take it from the cache.", what)
        with ThreadPoolExecutor() as pool:
            list(pool.map(functools.partial(_compile, optimization), missing, missing.values()))
    for path in paths:
        if path not in _loaded:
            name = os.fsencode(path)
            if _clang().wp_load_obj(name, name, False):
                raise UserError(f"cannot load {path}; delete it, and it is compiled again")
            _loaded[path] = Module(name)
    return [_loaded[path] for path in paths]


def cache_folder() -> Path:
    """Inside Warp's own cache, if WARP_CACHE_PATH moves that."""
    root = os.environ.get("WARP_CACHE_PATH") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(root, "apg-bench")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot make the kernel cache {folder}: {error.strerror}; set WARP_CACHE_PATH") from None
    return folder


def _compile(optimization: int, path: Path, source: str) -> None:
    """Other jobs may be compiling the same file: each renames a whole copy into place, with its checksum at the end."""
    flags = (ctypes.c_char_p * (len(FLAGS) + 1))(*FLAGS, None)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder, path.name)
        names = (os.fsencode(name) for name in (path.with_suffix(".cpp"), _warp_folder() / "native", partial))
        if _clang().wp_compile_cpp(
            source.encode(), *names, False, False, True, False, flags, optimization, False, False, None, 1
        ):
            raise RuntimeError("the generated C++ did not compile")
        code = partial.read_bytes()
        partial.write_bytes(code + hashlib.sha256(code).digest())
        partial.replace(path)


def _is_whole(path: Path) -> bool:
    data = path.read_bytes() if path.exists() else b""
    return hashlib.sha256(data[:-32]).digest() == data[-32:]


def _digest(source: str, optimization: int) -> str:
    """A cluster's nodes share the cache, and may have different processors."""
    clang = _clang()
    machine = clang.wp_get_host_cpu_name(), clang.wp_get_host_cpu_features(), clang.wp_warp_clang_version()
    return hashlib.sha256(repr((machine, FLAGS, optimization)).encode() + source.encode()).hexdigest()[:32]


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

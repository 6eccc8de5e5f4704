"""From C++ to functions in memory, through a cache on disk that parallel jobs share."""

import atexit
import functools
import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from apg_bench import warp_internals
from apg_bench.activity import doing
from apg_bench.errors import UserError

log = logging.getLogger(__name__)
# Without the second, Clang splits each vector in two even where the processor has registers for it.
FLAGS = (b"-march=native", b"-mprefer-vector-width=512", b"-w", b"-ffp-contract=fast", b"-fno-signed-zeros")
_loaded: set[Path] = set()


@dataclass(frozen=True)
class Module:
    path: Path

    def address(self, function: str) -> int:
        return warp_internals.address_in(self.path, function)


def load(sources: Sequence[str], what: str | None, optimization: int = 3) -> list[Module]:
    """Each source's machine code. What is not in the cache compiles first, side by side, and says `what` it is."""
    paths = [_place_for(f"{_digest(source, optimization)}.o") for source in sources]
    pairs = zip(paths, sources, strict=True)
    if missing := {path: source for path, source in pairs if path not in _loaded and not _is_whole(path)}:
        if what:
            log.info("  Compiling %s. Later runs take the result from the cache.", what)
        with doing(f"Compiling {what or 'C++'}"), ThreadPoolExecutor() as pool:
            list(pool.map(functools.partial(_compile, optimization), missing, missing.values()))
    for path in set(paths) - _loaded:
        if not warp_internals.load_object(path):
            raise UserError(f"cannot load {path}; delete it, and it is compiled again")
        _loaded.add(path)
    return [Module(path) for path in paths]


def cache_folder() -> Path:
    """Inside Warp's own cache, if WARP_CACHE_PATH moves that."""
    root = os.environ.get("WARP_CACHE_PATH") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(root, "apg-bench")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot make the kernel cache {folder}: {error.strerror}; set WARP_CACHE_PATH") from None
    return folder


def _place_for(name: str) -> Path:
    """In the cache, if it has this file or can take it. Otherwise in a folder that lasts as long as the process."""
    path = cache_folder() / name
    if path in _loaded or _is_whole(path) or (os.access(path.parent, os.W_OK | os.X_OK) and not path.is_dir()):
        return path
    return _spare_folder(path.parent) / name


@functools.cache
def _spare_folder(cache: Path) -> Path:
    log.warning("Warning: cannot write to the kernel cache %s, so each run compiles anew; set WARP_CACHE_PATH.", cache)
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cached(name: str, make: Callable[[], bytes]) -> bytes:
    """The cache's file of that name. `make` gives its contents if it is missing."""
    if not _is_whole(path := _place_for(name)):
        _store(path, lambda _: make())
    return path.read_bytes()[:-32]


def _compile(optimization: int, path: Path, source: str) -> None:
    def make(partial: Path) -> bytes:
        partial.write_bytes(bytes(2 * len(source) + 2**18))  # Fail here if the disk is full: Clang would abort.
        if not warp_internals.compile_cpp(source, partial, FLAGS, optimization):
            raise RuntimeError("the generated C++ did not compile")
        return partial.read_bytes()

    _store(path, make)


def _store(path: Path, make: Callable[[Path], bytes]) -> None:
    """Other jobs may be making the same file. Each renames a whole copy into place, which ends in its checksum."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            code = make(partial := Path(folder, path.name))
            partial.write_bytes(code + hashlib.sha256(code).digest())
            partial.replace(path)
    except OSError as error:
        problem = f"cannot write to the kernel cache {path.parent}: {error.strerror}"
        raise UserError(f"{problem}; set WARP_CACHE_PATH") from error


def _is_whole(path: Path) -> bool:
    try:
        data = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(data[:-32]).digest() == data[-32:]


def _digest(source: str, optimization: int) -> str:
    """A cluster's nodes share the cache, and may have different processors."""
    settings = repr((warp_internals.machine(), FLAGS, optimization))
    return hashlib.sha256((settings + source).encode()).hexdigest()[:32]

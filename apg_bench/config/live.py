"""Classes and objects that are handed to `train()` in place of the names of YAML files."""

import dataclasses
import hashlib
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from apg_bench.config.components import LIVE_CLASSES
from apg_bench.config.fields import Settings, plain
from apg_bench.config.schema import COMPONENTS
from apg_bench.config.user_modules import NEVER_RELOADED
from apg_bench.errors import UserError


def with_names(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Each class or object becomes an option of its config group."""
    from hydra.core.config_store import ConfigStore  # Commands that only read runs do without Hydra.

    for target in [target for target in LIVE_CLASSES if not target.startswith("__main__.")]:
        del LIVE_CLASSES[target]  # From now on its name means whatever its file holds.
    named, folders = dict(settings), list[str]()
    for key, value in settings.items():
        if key == "network._target_" and isinstance(value, type):
            named[key] = _target_of(value, folders)
        elif key in COMPONENTS and not isinstance(value, str):
            kind = value if isinstance(value, type) else type(value)
            if not issubclass(kind, Settings):
                raise UserError(f"{key}={value!r}: give a name, or a subclass of apg-bench's base class for '{key}'")
            fields = _defaults(kind) if value is kind else plain(value, f"{key}.")
            name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", kind.__name__).lower()
            named[key] = f"{name}_in_python"  # A file of the plain name would win.
            node = {"name": name, "_target_": _target_of(kind, folders), **fields}
            ConfigStore.instance().store(named[key], node, key)
    return named | {"++code_dirs": [*folders, str(Path.cwd())]} if folders else named


def _defaults(kind: type) -> dict[str, Any]:
    def default(field: dataclasses.Field) -> Any:
        if field.default_factory is not dataclasses.MISSING:
            return field.default_factory()
        return "???" if field.default is dataclasses.MISSING else field.default

    return {field.name: default(field) for field in dataclasses.fields(kind) if field.init}


def _target_of(kind: type, folders: list[str]) -> str:
    """A class of an ordinary module can be found again by another process, given its folder."""
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    is_importable = kind.__module__ != "__main__" and file and getattr(module, kind.__name__, None) is kind
    target = f"{kind.__module__ if is_importable else '__main__'}.{kind.__name__}"
    if not target.startswith("apg_bench."):
        LIVE_CLASSES[target] = kind
    if is_importable and file and not target.startswith("apg_bench.") and "site-packages" not in Path(file).parts:
        folders.append(str(Path(file).parents[kind.__module__.count(".") + (Path(file).stem == "__init__")]))
        NEVER_RELOADED.add(kind.__module__.partition(".")[0])
    return target


def digest_of(kind: type) -> str:
    """A digest of a script's class, and of the functions, classes and numbers of that script which it uses."""
    return hashlib.sha256(repr(list(_parts(kind, kind.__module__, set()))).encode()).hexdigest()[:16]


def _parts(item: Any, module: str, seen: set[int]) -> Iterator[Any]:
    item = getattr(item, "__func__", None) or getattr(item, "fget", None) or getattr(item, "func", item)
    if hasattr(item, "tolist") and not isinstance(item, type):
        yield item.tolist()
    elif isinstance(item, int | float | str | bytes | None):
        yield item
    elif isinstance(item, tuple | list):
        for inner in item:
            yield from _parts(inner, module, seen)
    elif isinstance(item, type | FunctionType) and item.__module__ == module and id(item) not in seen:
        seen.add(id(item))
        if isinstance(item, type):
            setup = "__post_init__" if dataclasses.is_dataclass(item) else "__init__"
            own = [value for name, value in vars(item).items() if not name.startswith(("__", "_abc")) or name == setup]
            yield from _parts([*item.__bases__, *own], module, seen)
        else:
            names: list[str] = []
            yield from _instructions(item.__code__, item.__doc__, names)
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            used = [*cells, item.__defaults__, *(item.__globals__.get(name) for name in names)]
            yield from _parts(used, module, seen)


def _instructions(code: CodeType, docstring: str | None, names: list[str]) -> Iterator[Any]:
    names += code.co_names
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant, None, names)
        elif constant is not None and constant != docstring:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant

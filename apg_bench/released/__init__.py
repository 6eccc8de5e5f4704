"""What only programs for earlier releases use. The rest of the package imports nothing here but this file's hooks."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from apg_bench.paths import PACKAGE
from apg_bench.released.names import GONE, MODULES, NAMES


def current_target(target: str) -> str:
    """A `_target_` under its class's present module."""
    module, _, name = target.rpartition(".")
    new = MODULES.get(module.removeprefix("apg_bench.")) if module.startswith("apg_bench.") else None
    return f"apg_bench.{new}.{name}" if new else target


def current_path(path: Path) -> Path:
    """A packaged file under its present folder."""
    is_old = path.parent in (PACKAGE / "robots", PACKAGE / "tasks" / "analytic") and not path.exists()
    return PACKAGE / "assets" / path.name if is_old else path


def find(name: str) -> Any:
    """The object that has this dotted name within the package."""
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(f"apg_bench.{module}"), attribute)


def moved_from(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for its entries in `NAMES`."""

    def moved(name: str) -> Any:
        if not (new_name := NAMES[module.removeprefix("apg_bench.")].get(name)):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return find(new_name)

    return moved


class OldModules:
    """Finds and loads the modules that no longer have a file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("apg_bench.") and name.removeprefix("apg_bench.") in (*MODULES, *GONE)
        return importlib.util.spec_from_loader(name, self) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MODULES.get(module.__name__.removeprefix("apg_bench.")):
            sys.modules[module.__name__] = importlib.import_module(f"apg_bench.{new}")
        else:
            vars(module)["__getattr__"] = moved_from(module.__name__)

"""A built-in component's class, without the seconds that importing PyTorch takes.

Checking a config needs a component's fields and its small methods. So its module is run with every heavy import
replaced by a stand-in that imports on first use, and without the statements that would use one at once.
"""

import ast
import functools
import importlib
import sys
from types import ModuleType
from typing import Any

from apg_bench.paths import PACKAGE

LIGHT = ("apg_bench.config.", "apg_bench.errors.", "apg_bench.paths.")


class _StandIn:
    def __init__(self, module: str, name: str | None) -> None:
        self._module, self._name = module, name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._real(), attribute)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._real()(*args, **kwargs)

    def __mro_entries__(self, bases: tuple) -> tuple[type]:
        return (getattr(outline(self._module), str(self._name)),)

    def _real(self) -> Any:
        module = importlib.import_module(self._module)
        return getattr(module, self._name) if self._name else module


@functools.cache
def outline(name: str) -> ModuleType:
    path = PACKAGE.parent.joinpath(*name.split(".")).with_suffix(".py")
    module = sys.modules[f"outline of {name}"] = ModuleType(f"outline of {name}")  # Dataclasses look it up.
    absent: set[str] = set()
    for statement in ast.parse(path.read_bytes()).body:
        if stand_ins := _stand_ins(statement):
            vars(module).update(stand_ins)
            absent |= stand_ins.keys()
        elif _can_run(statement, absent):
            exec(compile(ast.Module([statement], []), path, "exec"), vars(module))
        else:
            absent |= {
                node.id
                for node in ast.walk(statement)
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
            }
    return module


def _stand_ins(statement: ast.stmt) -> dict[str, _StandIn]:
    if isinstance(statement, ast.Import) and _is_heavy(statement.names[0].name):
        return {alias.asname or alias.name: _StandIn(alias.name, None) for alias in statement.names}
    if isinstance(statement, ast.ImportFrom) and statement.module and _is_heavy(statement.module):
        return {alias.asname or alias.name: _StandIn(statement.module, alias.name) for alias in statement.names}
    return {}


def _is_heavy(module: str) -> bool:
    return module.partition(".")[0] not in sys.stdlib_module_names and not f"{module}.".startswith(LIGHT)


def _can_run(statement: ast.stmt, absent: set[str]) -> bool:
    """Whether it needs no absent name yet. Annotations of functions, and a class's lines that do need one, are cut."""
    if isinstance(statement, ast.ClassDef):
        statement.body = [line for line in statement.body if _can_run(line, absent)] or [
            ast.copy_location(ast.Pass(), statement)
        ]
        return all(isinstance(base, ast.Name) for base in statement.bases)
    evaluated: list[ast.AST] = [statement]
    if isinstance(statement, ast.FunctionDef):
        statement.returns = None
        for argument in ast.walk(statement.args):
            if isinstance(argument, ast.arg):
                argument.annotation = None
        evaluated = [statement.args, *statement.decorator_list]
    return not any(isinstance(node, ast.Name) and node.id in absent for part in evaluated for node in ast.walk(part))

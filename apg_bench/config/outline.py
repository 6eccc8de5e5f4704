"""A built-in component's class, without the seconds that importing PyTorch takes.

Checking a config needs a component's fields and its small methods. So its module is run without its heavy imports, and
without the statements that would use one at once. A method that needs such a name imports it when it is called.
"""

import ast
import functools
import sys
from types import ModuleType
from typing import Any

from apg_bench.paths import PACKAGE

LIGHT = ("apg_bench.config.", "apg_bench.errors.", "apg_bench.paths.")


class _Globals(dict[str, Any]):
    def __init__(self, name: str) -> None:
        super().__init__(__name__=name)
        self.absent: dict[str, tuple[str, str | None]] = {}  # A name -> its module, and its name there.

    def __missing__(self, name: str) -> Any:
        home, original = self.absent[name]
        module = __import__(home, fromlist=[original or "__name__"])  # The name may be a submodule's.
        return getattr(module, original) if original else module


@functools.cache
def outline(name: str) -> ModuleType:
    path = PACKAGE.parent.joinpath(*name.split(".")).with_suffix(".py")
    module = sys.modules[f"outline of {name}"] = ModuleType(f"outline of {name}")  # Dataclasses look it up.
    names = _Globals(module.__name__)
    for statement in ast.parse(path.read_bytes()).body:
        if heavy := _heavy_imports(statement):
            names.absent |= heavy
        elif _can_run(statement, set(names.absent)):
            for base in map(ast.unparse, getattr(statement, "bases", ())):
                if base in names.absent:
                    names[base] = getattr(outline(names.absent[base][0]), str(names.absent[base][1]))
            exec(compile(ast.Module([statement], []), path, "exec"), names)
        else:
            bound = [
                node.id
                for node in ast.walk(statement)
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
            ]
            names.absent |= {each: (name, each) for each in ([statement.name] if hasattr(statement, "name") else bound)}
    vars(module).update(names)
    return module


def _heavy_imports(statement: ast.stmt) -> dict[str, tuple[str, str | None]]:
    if isinstance(statement, ast.Import) and _is_heavy(statement.names[0].name):
        return {alias.asname or alias.name: (alias.name, None) for alias in statement.names}
    if isinstance(statement, ast.ImportFrom) and statement.module and _is_heavy(statement.module):
        return {alias.asname or alias.name: (statement.module, alias.name) for alias in statement.names}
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

"""Which of the user's files a config depends on, and a digest of each that ignores comments and formatting.

The files are found by reading, not running, so that an import inside a function counts and every process agrees.
"""

import ast
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from apg_bench.config import model_files

XML = model_files.SUFFIXES
MODELS = (*XML, ".pt", ".pth", ".npy", ".npz", ".onnx", ".safetensors", ".csv", ".json")


def user_files(nodes: Sequence[Mapping[str, Any]], code_dirs: Sequence[str]) -> dict[str, Path]:
    """Name -> path, for the components' modules, the user's modules that those import, and the files they name."""
    search = _Search([Path(folder) for folder in code_dirs])
    for node in nodes:
        search.finds_moved_assets = node.get("revision") not in (1, 2)
        if target := node.get("_target_"):
            search.component(target.rpartition(".")[0])
        for function in _texts([node.get("terms"), node.get("observations")]):
            search.component(function.rpartition(".")[0])
        if ":" in str(node.get("id")):  # Gymnasium's module:Name-v0
            search.component(node["id"].partition(":")[0])
        for text in _texts({key: value for key, value in node.items() if key != "name"}):
            search.named_file(text, [Path.cwd(), *search.roots])
    return dict(sorted(search.found.items()))


def digest(path: Path) -> str:
    data = path.read_bytes()
    with suppress(SyntaxError, ValueError):  # What does not parse counts byte by byte.
        if path.suffix == ".py":
            data = code_text(data).encode()
        elif path.suffix.lower() in XML:
            data = " ".join(ElementTree.canonicalize(from_file=path, strip_text=True).split()).encode()
    return hashlib.sha256(data).hexdigest()[:16]


def code_text(source: str | bytes) -> str:
    """Python in one spelling, without comments or docstrings."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [line for line in node.body if not isinstance(line, ast.Expr) or not _is_text(line.value)]
    return ast.unparse(tree)


class _Search:
    def __init__(self, roots: list[Path]) -> None:
        self.roots, self.finds_moved_assets = roots, True
        self.found: dict[str, Path] = {}

    def component(self, module: str) -> None:
        """It may also be installed, or on PYTHONPATH. Then only its own package is followed."""
        top = module.partition(".")[0]
        if top in ("", "apg_bench", "__main__", "torch"):  # The provenance has PyTorch's version.
            return
        if not self._modules([top], self.roots):
            with suppress(ImportError, ValueError):
                if (spec := importlib.util.find_spec(top)) and spec.origin:
                    root = Path(spec.origin).parents[bool(spec.submodule_search_locations)]
                    if root.name not in ("site-packages", "dist-packages"):
                        self.roots.append(root)
                    self._follow(module.split("."), [root])
        self._follow(module.split("."), self.roots)

    def named_file(self, text: str, folders: Sequence[Path]) -> None:
        if len(text) > 1000 or "\0" in text or not (Path(text).suffix or text.startswith("/")):
            return
        with suppress(OSError):
            paths = (Path(os.path.abspath(folder / text)) for folder in folders if (folder / text).is_file())
            if path := next(paths, None):
                is_model = model_files.is_model(path)
                files = model_files.dependencies(path, self.finds_moved_assets) if is_model else [path]
                root = os.path.commonpath([file.parent for file in files])  # So that a model's copy loads.
                for file in files:
                    self._add(file.relative_to(root).as_posix(), file)

    def _follow(self, parts: Sequence[str], roots: Sequence[Path]) -> None:
        if not parts or parts[0] == "apg_bench" or parts[0] in sys.stdlib_module_names:
            return
        for root, path in self._modules(parts, roots):
            if self._add(path.relative_to(root).as_posix(), path):
                with suppress(SyntaxError, ValueError):
                    self._read(ast.parse(path.read_bytes()), path, root, parts[0])

    def _read(self, tree: ast.Module, path: Path, root: Path, top: str) -> None:
        package = path.relative_to(root).parts[:-1]
        for node in ast.walk(tree):
            imported = []
            if isinstance(node, ast.Import):
                imported = [alias.name.split(".") for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else ()
                module = [*base, *filter(None, (node.module or "").split("."))]
                imported = [[*module, alias.name] for alias in node.names]
            elif _is_text(node) and (text := ast.literal_eval(node)).lower().endswith(MODELS):  # type: ignore[arg-type]
                self.named_file(text, [path.parent, *self.roots])
            for parts in imported:
                self._follow(parts, [root] if parts[0] == top else self.roots)

    @staticmethod
    def _modules(parts: Sequence[str], roots: Sequence[Path]) -> list[tuple[Path, Path]]:
        """The files that importing this name runs, from the first root that has any."""
        for root in roots:
            places = [root.joinpath(*parts[:length]) for length in range(1, len(parts) + 1)]
            files = [file for place in places for file in (place / "__init__.py", place.with_name(f"{place.name}.py"))]
            if present := [(root, file) for file in files if file.is_file()]:
                return present
        return []

    def _add(self, name: str, path: Path) -> bool:
        if path in self.found.values():
            return False
        while name in self.found:
            name = f"_{name}"
        self.found[name] = path
        return True


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(inner)

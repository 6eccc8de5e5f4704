"""Refuse YAML that would take too long to expand, before anything expands it."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from apg_bench.errors import UserError

MAX_BYTES = 2**20  # Of one file.
MAX_VALUES = 20_000  # In one file, with its aliases written out.
MAX_DEPTH = 32  # Of nested lists and mappings.
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_REFERENCE = re.compile(r"\$\{\s*(\.*)([\w.]+)\s*\}")


def check_aliases(text: str | bytes, path: Path) -> None:
    """Count the values that the text holds once its aliases are written out."""
    sizes: dict[str, int] = {}
    unfinished: list[tuple[str | None, int]] = []  # Each open collection's anchor, and the count where it began.
    count = 0
    for event in yaml.parse(text, Loader=LOADER):
        place = f"{path}, line {event.start_mark.line + 1}"
        if isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, count))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unfinished.pop()
            sizes[anchor or ""] = count - before
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in unfinished):
                raise UserError(f"{place}: the alias *{event.anchor} contains itself")
            count += sizes.get(event.anchor or "", 1)
        elif isinstance(event, yaml.ScalarEvent):
            count += 1
        if count > MAX_VALUES:
            raise UserError(f"{place}: with its aliases written out, the file holds over {MAX_VALUES:,} values")
        if len(unfinished) > MAX_DEPTH:
            raise UserError(f"{place}: nested more than {MAX_DEPTH} levels deep")


def check_interpolations(values: Mapping[str, Any]) -> None:
    """Refuses `${key}` references that expand to too many values, as aliases can."""
    leaves = dict(_leaves(values, ()))
    sizes: dict[tuple[str, ...], int] = {}

    def size(key: tuple[str, ...]) -> int:
        if key not in sizes:
            sizes[key] = 1  # Ends a circle, which OmegaConf then reports.
            for dots, name in _REFERENCE.findall(str(leaves[key])):
                target = (*(key[: -len(dots)] if dots else ()), *name.split("."))
                sizes[key] += sum(size(other) for other in leaves if other[: len(target)] == target)
        return sizes[key]

    for key, value in leaves.items():
        if isinstance(value, str) and "${" in value and size(key) > MAX_VALUES // 10:
            raise UserError(f"{'.'.join(key)}: its interpolations expand to over {MAX_VALUES // 10:,} values")


def _leaves(value: Any, key: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, Mapping | list):
        for name, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves(inner, (*key, str(name)))
    else:
        yield key, value

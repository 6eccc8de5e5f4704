"""The keys of `apg-bench fit`. docs/fitting.md explains them."""

import fnmatch
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from pydantic import BeforeValidator, Field

from apg_bench.config.fields import NonNegative, Number, Positive, Range, Settings
from apg_bench.errors import UserError

Names = Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]


@dataclass(frozen=True, kw_only=True)
class FitSettings(Settings):
    # The log
    columns: dict[str, str] = field(default_factory=dict)
    joints: Names | None = None  # The order of an array without names.
    topic: str | None = None
    command_topic: str | None = None
    command: Literal["target", "torque"] | None = None  # Which to take, of a log that has both.
    kp: Positive | list[Positive] | dict[str, Positive] | None = None
    kd: NonNegative | list[NonNegative] | dict[str, NonNegative] | None = None
    attitude: tuple[Number, Number, Number, Number] | None = None  # Of a trunk that is held still, as wxyz.
    checks: bool = True
    # The fit
    parameters: Names | None = None
    fixed: Names = field(default_factory=list)
    bounds: dict[str, Range] = field(default_factory=dict)
    tie: Names = field(default_factory=list)
    holdout: Annotated[Number, Field(ge=0.05, le=0.9)] = 0.3
    window_seconds: Annotated[Number, Field(ge=0.05, le=10)] | None = None
    replay_seconds: Positive | None = None


def parsed(words: Sequence[str]) -> dict[str, Any]:
    """`key=value` and `key.name=value`, with Hydra's values. A column's name stays text."""
    values: dict[str, Any] = {}
    for word in words:
        (key, _, name), text = word.partition("=")[0].lstrip("+").partition("."), word.partition("=")[2]
        value = text if key == "columns" else _value(word, text)
        if key in values and (not name or not isinstance(values[key], dict)):
            values[key] = {"*": values[key]} if name else values[key]
        values[key] = {**values.get(key, {}), name: value} if name else value
    return values


def _value(word: str, text: str) -> Any:
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        raise UserError(f"cannot read {word}; write a list as [a,b], and quote other text") from None
    if override.is_sweep_override():
        raise UserError(f"{word}: write a list in brackets, as [{text}]")
    return override.value()


def by_joint(given: Any, names: list[str], key: str) -> list[float]:
    """One number, a list in the joints' order, or numbers by patterns of names. A later pattern wins."""
    if isinstance(given, list):
        if len(given) != len(names):
            raise UserError(f"{key} has {len(given)} numbers, and the log drives {len(names)} joints")
        return given
    patterns: Mapping[str, float] = given if isinstance(given, dict) else {"*": given}
    found = {name: value for pattern, value in patterns.items() for name in matching(pattern, names, key)}
    for name in (name for name in names if name not in found):
        raise UserError(f"{key} has no value for {name}; add {key}.{name}=...")
    return [found[name] for name in names]


def matching(pattern: str, names: Sequence[str], key: str) -> list[str]:
    """A pattern may have * and ?. It also matches all that lies below it, as `mass` does `mass/trunk`."""
    found = [
        name
        for name in names
        if name == pattern or any(map(fnmatch.fnmatchcase, [name] * 2, [pattern, f"{pattern}/*"]))
    ]
    if not found:
        kinds = dict.fromkeys(name.partition("/")[0] + ("/..." if "/" in name else "") for name in names)
        raise UserError(f"{key}: nothing is named {pattern!r}; there are {', '.join(kinds)}")
    return found

"""Field types with ranges, and the check of a mapping against a dataclass made of them."""

import dataclasses
import difflib
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from apg_bench.errors import UserError
from apg_bench.released import current_path


def _not_a_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    return value


def _rising(ends: tuple[float, float | None]) -> tuple[float, float | None]:
    if ends[1] is not None and ends[0] > ends[1]:
        raise ValueError("must be [low, high], with the lower end first")
    return ends


Number = Annotated[float, BeforeValidator(_not_a_bool)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Natural = Annotated[int, BeforeValidator(_not_a_bool), Field(ge=0, lt=2**63)]
Count = Annotated[int, BeforeValidator(_not_a_bool), Field(ge=1, lt=2**63)]
# [low, high]. The ends may be equal.
Range = Annotated[tuple[Number, Number], AfterValidator(_rising)]
PositiveRange = Annotated[tuple[Positive, Positive], AfterValidator(_rising)]
OpenRange = Annotated[tuple[Number, Number | None], AfterValidator(_rising)]  # A null end is no upper limit.
# Stored as an absolute path, so that a run opens from any working directory and on a compute node.
File = Annotated[
    str,
    BeforeValidator(lambda given: str(given) if isinstance(given, Path) else given),
    AfterValidator(lambda text: text and str(current_path(Path(text).expanduser().absolute()))),
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A dataclass whose fields are the keys of a YAML mapping."""

    __pydantic_config__: ClassVar[ConfigDict] = ConfigDict(
        extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


HOW_TO_HOLD = (
    "To hold a module or a table, return it from a method under @functools.cached_property "
    "(docs/custom-tasks.md#holding-a-module-or-a-table); what changes between steps belongs in the state"
)
S = TypeVar("S", bound=Settings)
_adapter: Any = functools.cache(TypeAdapter)


def checked(kind: type[S], values: Mapping[str, Any], prefix: str = "") -> S:
    """Build `kind` from `values`, or raise one error that names the first bad key."""
    try:
        return _adapter(kind).validate_python(dict(values))
    except ValidationError as error:
        raise UserError(_explain(error.errors(), kind, prefix)) from None
    except dataclasses.FrozenInstanceError as error:
        raise UserError(f"{kind.__name__} is frozen, and {error}. {HOW_TO_HOLD}") from None


def checked_value(kind: Any, value: Any, name: str) -> Any:
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        reasons = dict.fromkeys(each["msg"].removeprefix("Value error, ") for each in error.errors())
        raise UserError(f"{name}={value!r}: {', or '.join(reasons).replace('Input should be', 'must be')}") from None


def check_given(kind: type[Settings], values: Mapping[str, Any], prefix: str = "") -> None:
    """The check of `checked`, for all but the keys that are `auto` and still to be chosen."""
    try:
        _adapter(kind).validate_python(dict(values))
    except ValidationError as error:
        if problems := [problem for problem in error.errors() if problem["input"] != "auto"]:
            raise UserError(_explain(problems, kind, prefix)) from None


def plain(settings: Settings, prefix: str = "") -> dict[str, Any]:
    """The fields as YAML and JSON give them back: a tuple as a list, a path or an enum as its text."""
    computed = {field.name for field in dataclasses.fields(settings) if not field.init}
    try:
        return _adapter(type(settings)).dump_python(settings, mode="json", exclude=computed, warnings=False)
    except ValueError as error:
        raise UserError(f"{prefix}*: every field must be something that YAML can hold: {error}") from None


def _explain(found: Sequence[Mapping[str, Any]], kind: type[Settings], prefix: str) -> str:
    def key_of(problem: Mapping[str, Any]) -> str:
        # Pydantic puts the members of a union in the location too.
        names = [str(part) for part in problem["loc"]]
        return ".".join(name for name in names if "[" not in name and not name.startswith("constrained-"))

    problems = sorted(found, key=lambda problem: problem["type"] != "unexpected_keyword_argument")
    first, key = problems[0], key_of(problems[0])
    if first["type"] == "unexpected_keyword_argument":
        return unknown_key(prefix + key, [prefix + field.name for field in dataclasses.fields(kind)])
    if first["type"] == "missing":
        return f"{prefix}{key} is missing"
    reasons = [problem["msg"].removeprefix("Value error, ") for problem in problems if key_of(problem) == key]
    reason = ", or ".join(text.replace("Input should be", "must be") for text in reasons)
    return f"{prefix}{key}={first['input']!r}: {reason}" if key else f"{prefix.rstrip('.')}: {reason}"


def unknown_key(key: str, known: list[str]) -> str:
    close = difflib.get_close_matches(key, known, n=1)
    return f"unknown key '{key}'" + (f"; did you mean '{close[0]}'?" if close else "")


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat

"""Hydra's override syntax: parsing it, and applying it to plain values."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from apg_bench.config.fields import flatten, unknown_key
from apg_bench.config.hydra_dialect import NO_CLUSTER, translated
from apg_bench.config.hydra_internals import apply_overrides
from apg_bench.config.yaml_limits import check_interpolations
from apg_bench.errors import UserError

DIRECTORY_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
_parser = OverridesParser.create()


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def parse(text: str) -> Override:
    """One override. Text that Hydra's grammar cannot read bare, such as a path with accents, is quoted."""
    key, equals, value = translated(text).partition("=")
    is_path = key.lstrip("+") in (*DIRECTORY_KEYS, "hydra.sweep.subdir") and not value.startswith(("'", '"'))
    each_quoted = ",".join(quoted(part.strip()) for part in value.split(","))
    for spelling in [quoted(value)] if is_path else [value, each_quoted]:
        try:
            return _parser.parse_overrides([key + equals + spelling])[0]
        except OverrideParseException as error:
            if "while evaluating" in str(error):  # A function such as range(), with bad arguments.
                raise UserError(f"{text}: {str(error).splitlines()[0]}") from None
    raise UserError(f"cannot read '{text}': an override is key=value")


def apply(values: Mapping[str, Any], overrides: Sequence[Override]) -> dict[str, Any]:
    """`values` with the overrides applied and interpolations resolved."""
    overrides = [
        parse(f"++{str(each.input_line).lstrip('+')}") if _is_for_the_task(each, values) else each for each in overrides
    ]
    if (simple := _applied_directly(values, overrides)) is not None:
        return simple
    config = OmegaConf.create(dict(values))
    OmegaConf.set_struct(config, True)
    with explained(values):
        apply_overrides(overrides, config)
        check_interpolations(values)
        resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return resolved


def _is_for_the_task(override: Override, values: Mapping[str, Any]) -> bool:
    """A task's YAML file need not list its terms, and a user's need not list the keys that have defaults."""
    key, is_plain = override.key_or_group, not override.is_sweep_override()
    is_own = not str(values.get("env", {}).get("_target_")).startswith("apg_bench.")
    is_unlisted = is_own and bool(re.fullmatch(r"env\.\w+", key)) and key[4:] not in values.get("env", ())
    is_term = bool(re.match(r"env\.(rewards|terms|observations|vary)\.", key))
    return is_plain and override.type in (OverrideType.CHANGE, OverrideType.ADD) and (is_term or is_unlisted)


def _applied_directly(values: Mapping[str, Any], overrides: Sequence[Override]) -> dict[str, Any] | None:
    """A shortcut for plain values that replace plain values, where OmegaConf is a hundred times slower. Else None."""
    tree = copy.deepcopy(dict(values))
    for override in overrides:
        node, value, (*path, name) = tree, override.value(), override.key_or_group.split(".")
        for part in path:
            node = node.get(part) if isinstance(node, dict) else None  # type: ignore[assignment]
        exists = isinstance(node, dict) and name in node
        is_plain = exists and not any(isinstance(each, dict | list) for each in (value, node[name]))
        if override.type != OverrideType.CHANGE or override.package or not is_plain:
            return None
        node[name] = value
    text = repr(tree)
    return None if "${" in text or "???" in text else tree


@contextmanager
def explained(values: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into one line each."""
    try:
        yield
    except MissingConfigException as error:
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        choices = f"; choose from {', '.join(error.options)}" if error.options else ""
        raise UserError(f"{group}={option}: no such option{choices}") from None
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} needs a value, as in {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    except (HydraException, ValueError) as error:
        if values is not None and (match := re.match(r"Could not override '(.+?)'", str(error))):
            raise UserError(unknown_key(match[1], list(flatten(values)))) from None
        if "BasicLauncherConf" in str(error) or re.search(r"hydra\.launcher\.\w+", str(error)):
            raise UserError(f"{' '.join(str(error).split())}. {NO_CLUSTER}") from None
        raise UserError(" ".join(str(error).split())) from None

"""Hydra's override syntax: parsing it, and applying it to plain values."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from apg_bench.config.fields import flatten, unknown_key
from apg_bench.config.yaml_limits import check_interpolations
from apg_bench.errors import UserError

DIRECTORY_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
_parser = OverridesParser.create()


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def parse(text: str) -> Override:
    """One override. Text that Hydra's grammar cannot read bare, such as a path with accents, is quoted."""
    key, equals, value = text.partition("=")
    if key.lstrip("+").startswith("hydra.launcher."):
        key = "++launcher.submitit." + key.lstrip("+").removeprefix("hydra.launcher.")
    is_path = key in DIRECTORY_KEYS and not value.startswith(("'", '"'))
    for spelling in (
        [quoted(value)] if is_path else [value, ",".join(quoted(part.strip()) for part in value.split(","))]
    ):
        try:
            return _parser.parse_overrides([key + equals + spelling])[0]
        except OverrideParseException:
            continue
    raise UserError(f"cannot read '{text}': an override is key=value")


def apply(values: Mapping[str, Any], overrides: Sequence[Override]) -> dict[str, Any]:
    """`values` with the overrides applied and interpolations resolved."""
    config = OmegaConf.create(dict(values))
    OmegaConf.set_struct(config, True)
    with explained(values):
        ConfigLoaderImpl._apply_overrides_to_config(list(overrides), config)
        check_interpolations(values)
        resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return resolved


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
        raise UserError(" ".join(str(error).split())) from None

"""From YAML files and overrides to typed configs. Hydra stops here."""

import dataclasses
import functools
import itertools
import math
import random
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from apg_bench.config import overrides as syntax
from apg_bench.config.fields import Count, Natural, Settings, checked, flatten
from apg_bench.config.migrations import upgraded
from apg_bench.config.schema import Config, PPOBatch
from apg_bench.config.yaml_files import YamlSource, read_text
from apg_bench.errors import UserError
from apg_bench.paths import CONF

MAX_JOBS = 100_000
SUPPORTED_HYDRA_KEYS = (*syntax.DIRECTORY_KEYS, "hydra.mode", "hydra.searchpath", "hydra.sweeper.params")


@dataclass(frozen=True)
class Job:
    config: Config
    choices: tuple[str, ...] = ()  # The overrides that tell it from the grid's other jobs.


@dataclass(frozen=True)
class Grid:
    jobs: list[Job]
    directory: Path
    is_sweep: bool


@dataclass(frozen=True, kw_only=True)
class Search(Settings):
    """A sweep file's `search`: so many distinct points, drawn at random from the grid of `params`."""

    trials: Count
    seed: Natural = 0
    params: dict[str, Any]


def config_loader(config_dir: Path | None = None) -> ConfigLoaderImpl:
    Plugins.instance()  # Registers Hydra's own sources and launchers.
    SourcesRegistry.instance().register(YamlSource)
    setup_globals()
    OmegaConf.register_new_resolver("unique", lambda: secrets.token_hex(3), replace=True)
    search_path = ConfigSearchPathImpl()
    search_path.append("hydra", "pkg://hydra.conf")
    if config_dir:
        search_path.append("command-line", f"yaml://{config_dir}")
    search_path.append("main", f"yaml://{CONF}")
    search_path.append("schema", "structured://")
    return ConfigLoaderImpl(search_path)


class Composer:
    def __init__(self, config_dir: str | Path | None = None) -> None:
        self.config_dir = Path(config_dir).resolve() if config_dir else None
        if self.config_dir and not self.config_dir.is_dir():
            raise UserError(f"--config-dir {config_dir}: no such folder")
        self.loader = config_loader(self.config_dir)
        self._compose = functools.cache(self._compose_uncached)
        self._parse = functools.cache(syntax.parse)

    def grid(self, arguments: Sequence[str], multirun: bool = False) -> Grid:
        """Every job that a command line asks for, each one checked."""
        given = [self._parse(argument) for argument in arguments]
        fixed = [override for override in given if not override.is_sweep_override()]
        hydra, values = self._composed(fixed)
        axes = self._axes(hydra.sweeper.params or {}, given)
        swept = [axis for axis in axes if len(axis) > 1]
        trials = self._trials(values.get("search"), given)
        if (size := math.prod(map(len, swept)) * len(trials)) > MAX_JOBS:
            raise UserError(f"this grid has {size:,} jobs; the most is {MAX_JOBS:,}")

        jobs = []
        for point, trial in itertools.product(itertools.product(*axes), trials):
            choices = [text for text, axis in zip(point, axes, strict=True) if len(axis) > 1]
            jobs.append(Job(self.config([*point, *trial]), (*choices, *trial)))

        named = {override.key_or_group for override in given}
        multirun |= hydra.mode == RunMode.MULTIRUN or bool(hydra.sweeper.params) or "search" in values
        if swept and not multirun and jobs[0].config.launcher.name == "basic":
            raise UserError(f"{swept[0][0].partition('=')[0]} has several values: add -m to run them as a grid")
        is_sweep = multirun or bool(swept) or named & set(syntax.DIRECTORY_KEYS) == {"hydra.sweep.dir"}
        use_sweep_dir = is_sweep and named & set(syntax.DIRECTORY_KEYS) != {"hydra.run.dir"}
        with syntax.explained():
            directory = hydra.sweep.dir if use_sweep_dir else hydra.run.dir
        return Grid(jobs, Path(str(directory)).expanduser().absolute(), is_sweep)

    def config(self, arguments: Sequence[str]) -> Config:
        values = self.values(arguments)
        if values.get("equalize_grad_steps") is True and not values.get("ppo_batch"):
            others = [text for text in arguments if not re.match(r"\+*(algo|bootstrap)[.=]", text)]
            is_ppo = values["algo"].get("name") == "ppo"
            ppo = self.config([*(arguments if is_ppo else [*others, "algo=ppo"]), "equalize_grad_steps=false"])
            steps, grad_steps = (ppo.budget.rollout_steps * ppo.num_envs, ppo.algo_settings.grad_steps_per_update())
            values["ppo_batch"] = dataclasses.asdict(PPOBatch(env_steps=steps, grad_steps=grad_steps))
        try:
            return Config.from_dict(values)
        except UserError as error:
            raise UserError(f"{error}{self._origin(str(error), arguments)}") from error.__cause__

    def _origin(self, message: str, arguments: Sequence[str]) -> str:
        """Which of the user's files sets the key that a message starts with, if no override does."""
        given, named = [*map(self._parse, arguments)], re.match(r"(?:unknown key ')?([\w.]+)", message)
        if not self.config_dir or not named or any(override.key_or_group == named[1] for override in given):
            return ""
        source, choices = YamlSource("user", str(self.config_dir)), self._composed(given)[0].runtime.choices
        files = [source.file_of(f"{group}/{option}") for group, option in choices.items()]
        setting = re.compile(rf"\b{re.escape(named[1].rpartition('.')[2])}\W?\s*:")
        return "".join(f" (in {file})" for file in files if file.is_file() and setting.search(read_text(file)))

    def values(self, arguments: Sequence[str]) -> dict[str, Any]:
        """One job's config as plain, unchecked values."""
        given = [self._parse(argument) for argument in arguments]
        values = syntax.apply(self._composed(given)[1], [item for item in given if not self._needs_hydra(item)])
        values.pop("search", None)
        # Stored with the run, so that it opens from any working directory and on a compute node.
        if self.config_dir:
            values["code_dirs"] = [str(self.config_dir), str(Path.cwd())]
        named = {override.key_or_group for override in given}
        if "network.width" in named and "network.hidden" not in named:  # It outranks a preset's `hidden`.
            values["network"]["hidden"] = None
        return values

    def _needs_hydra(self, override: Override) -> bool:
        key = override.key_or_group
        if override.is_hydra_override() and not key.startswith(SUPPORTED_HYDRA_KEYS):
            raise UserError(f"{key} is not supported: use launcher=..., hydra.run.dir or hydra.sweep.dir")
        is_group = self.loader.repository.group_exists(key)
        if is_group and not (override.is_sweep_override() or isinstance(override.value(), str)):
            raise UserError(f"{override.input_line}: choose from {', '.join(self.loader.get_group_options(key))}")
        return override.is_hydra_override() or is_group

    def _composed(self, given: Sequence[Override]) -> tuple[DictConfig, dict[str, Any]]:
        """Hydra's node and the rest. Composing takes most of the time, so jobs of the same groups share it."""
        self.loader.repository.initialize_sources(self.loader.config_search_path)
        latest = {item.get_key_element(): str(item.input_line) for item in given if self._needs_hydra(item)}
        return self._compose(tuple(latest.values()))

    def _compose_uncached(self, texts: tuple[str, ...]) -> tuple[DictConfig, dict[str, Any]]:
        with syntax.explained():
            config = self.loader.load_configuration("config", list(texts), RunMode.RUN)
            values: Any = OmegaConf.to_container(
                OmegaConf.masked_copy(config, [str(k) for k in config if k != "hydra"])
            )
        return config.hydra, values

    def _axes(self, params: Mapping[str, Any], given: Sequence[Override]) -> list[list[str]]:
        """Each key's overrides. The command line replaces a sweep file's axis of the same key."""
        from_file = [self._parse(f"{key}={value}") for key, value in flatten(params).items()]
        latest = {override.key_or_group: override for override in (*from_file, *given)}
        return [_alternatives(override) for override in latest.values()]

    def _trials(self, node: Any, given: Sequence[Override]) -> list[tuple[str, ...]]:
        if node is None:
            return [()]
        settings = [override for override in given if override.key_or_group.startswith("search.")]
        search = checked(Search, syntax.apply({"search": node}, settings)["search"], "search.")
        named = {override.key_or_group for override in given}
        axes = self._axes({key: value for key, value in flatten(search.params).items() if key not in named}, [])
        draw, trials = random.Random(search.seed), dict[tuple[str, ...], None]()
        while len(trials) < min(search.trials, math.prod(map(len, axes))):
            trials[tuple(draw.choice(axis) for axis in axes)] = None
        return list(trials)


def _alternatives(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [str(override.input_line)]
    key = override.get_key_element()
    if not override.is_discrete_sweep():
        raise UserError(f"{override.input_line}: {key} needs a list of values or a range(...)")
    values = itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1)
    return [f"{key}={value}" for value in dict.fromkeys(values)]


def with_overrides(stored: Mapping[str, Any], arguments: Sequence[str]) -> Config:
    """A stored config with overrides. Only `launcher=` and `logger=` are read from today's `conf/`."""
    values, plain = upgraded(stored) | {"allow_code_change": False}, []  # That leave lasts for one command.
    for override in map(syntax.parse, arguments):
        key = override.key_or_group
        if override.is_sweep_override():
            raise UserError(f"{override.input_line}: give {key} one value here")
        if key in ("launcher", "logger"):
            values[key] = Composer().values([str(override.input_line)])[key]
        elif key in ("env", "algo", "bootstrap", "segment", "preset"):
            raise UserError(f"{override.input_line}: a stored run keeps its {key}; its keys can be overridden")
        else:
            plain.append(override)
    return Config.from_dict(syntax.apply(values, plain) if plain else values)

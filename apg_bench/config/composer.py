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

from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf

from apg_bench.config import components, hydra_dialect, yaml_files
from apg_bench.config import overrides as syntax
from apg_bench.config.directories import Templates, job_name, job_view
from apg_bench.config.fields import check_given, checked, flatten
from apg_bench.config.hydra_internals import Loader, new_loader
from apg_bench.config.magnitudes import check_magnitudes
from apg_bench.config.migrations import upgraded
from apg_bench.config.schema import Config, PPOBatch
from apg_bench.config.search import Interval, Space
from apg_bench.config.search import Search as Search
from apg_bench.config.yaml_files import YamlSource, read_text
from apg_bench.errors import UserError
from apg_bench.paths import CONF
from apg_bench.waiting import counted

MAX_JOBS = 100_000
SUPPORTED_HYDRA_KEYS = hydra_dialect.SUPPORTED
OWN_STUDY = ("env", "algo", "preset", "env.id", "env.model", "env.task")  # A search tunes each of their values apart.
_NAMES_CODE = re.compile(r"network\._target_|env\.terms\.|env\.observations\..*\.function")
Values = dict[str, Any]
_Params = dict[str, Interval | list[str]]


@dataclass(frozen=True)
class Job:
    config: Config
    choices: tuple[str, ...] = ()  # The overrides that tell it from the grid's other jobs.
    place: str | None = None  # Its path in the sweep, if the user chose it.
    left_to_auto: tuple[str, ...] = ()  # The keys that have the value of conf/algo/auto.yaml.


@dataclass(frozen=True)
class Grid:
    jobs: list[Job]
    directory: Path
    is_sweep: bool
    space: Space | None = None  # For a search with a sampler. The jobs are then only examples, one for each study.


def config_loader(config_dir: Path | None = None) -> Loader:
    Plugins.instance()  # Registers Hydra's own sources and launchers.
    setup_globals()
    OmegaConf.register_new_resolver("unique", lambda: secrets.token_hex(3), replace=True)
    own = {"command-line": f"yaml://{config_dir}"} if config_dir else {}
    places = {"hydra": "pkg://hydra.conf", **own, "main": f"yaml://{CONF}", "schema": "structured://"}
    return new_loader(YamlSource, places)


class Composer:
    def __init__(self, config_dir: str | Path | None = None) -> None:
        self.config_dir = Path(config_dir).resolve() if config_dir else None
        if self.config_dir and not self.config_dir.is_dir():
            raise UserError(f"--config-dir {config_dir}: no such folder")
        self.loader = config_loader(self.config_dir)
        self._compose = functools.cache(self._compose_uncached)
        self._parse = functools.cache(syntax.parse)
        self._is_group = functools.cache(lambda key: self._fresh_loader().repository.group_exists(key))

    def grid(self, arguments: Sequence[str], multirun: bool = False) -> Grid:
        """Every job that a command line asks for, each one checked."""
        given = [self._parse(argument) for argument in arguments]
        hydra, values = self.composed_config([override for override in given if not override.is_sweep_override()])
        search, named = self._search(values, given), {override.key_or_group for override in given}
        axes = self._latest(hydra["sweeper"]["params"] or {}, given)
        directories = named & set(syntax.DIRECTORY_KEYS)
        sweep_key = "hydra.run.dir" if directories == {"hydra.run.dir"} else "hydra.sweep.dir"
        if search and search.sampler:
            return self._search_grid(search, axes, Templates(hydra, sweep_key))

        choices = [self._alternatives(override) for override in axes]
        swept, trials = [axis for axis in choices if len(axis) > 1], self._trials(search, named)
        if (size := math.prod(map(len, swept)) * len(trials)) > MAX_JOBS:
            raise UserError(f"this grid has {size:,} jobs; the most is {MAX_JOBS:,}")
        jobs, lines = [], []
        for point, trial in counted(itertools.product(itertools.product(*choices), trials), size, "Checking jobs"):
            own = [text for text, axis in zip(point, choices, strict=True) if len(axis) > 1]
            lines.append([*point, *trial])
            try:
                jobs.append(self.job(lines[-1], (*own, *trial)))
            except UserError as error:
                groups = [text for text in own if self._is_group(text.partition("=")[0])]
                if not groups or not str(error).startswith("unknown key"):
                    raise
                raise UserError(f"with {' '.join(groups)}: {error}") from None  # Another choice may have the key.

        multirun |= hydra["mode"] == RunMode.MULTIRUN or bool(hydra["sweeper"]["params"]) or bool(search)
        if swept and not multirun and jobs[0].config.launcher.name == "basic":
            raise UserError(f"{swept[0][0].partition('=')[0]} has several values: add -m to run them as a grid")
        if not (multirun or swept or directories == {"hydra.sweep.dir"}):
            return Grid(jobs, Templates(hydra, "hydra.run.dir").root(self._view(jobs[0], lines[0], 0)), is_sweep=False)
        if not (templates := Templates(hydra, sweep_key)).needs_jobs:
            return Grid(jobs, templates.root({}), is_sweep=True)
        views = [self._view(job, line, number) for number, (job, line) in enumerate(zip(jobs, lines, strict=True))]
        root, places = templates.places(views, [job_name(job.choices) for job in jobs])
        placed = [dataclasses.replace(job, place=place) for job, place in zip(jobs, places, strict=True)]
        return Grid(placed, root, is_sweep=True)

    def job(self, arguments: Sequence[str], choices: tuple[str, ...] = ()) -> Job:
        if (config := self.config(arguments)).algo["name"] != "auto":
            return Job(config, choices)
        values, defaults = flatten(self.values(arguments)), _defaults_of_auto()
        return Job(config, choices, left_to_auto=tuple(key for key in defaults if values.get(key) == defaults[key]))

    def config(self, arguments: Sequence[str]) -> Config:
        values = self.values(arguments)
        if values.get("equalize_grad_steps") is True and not values.get("ppo_batch"):
            others = [text for text in arguments if not re.match(r"\+*(algo|bootstrap)[.=]", text)]
            is_ppo = values["algo"].get("name") == "ppo"
            ppo = self.config([*(arguments if is_ppo else [*others, "algo=ppo"]), "equalize_grad_steps=false"])
            steps, grad_steps = (ppo.budget.rollout_steps * ppo.num_envs, ppo.algo_settings.grad_steps_per_update())
            values["ppo_batch"] = dataclasses.asdict(PPOBatch(env_steps=steps, grad_steps=grad_steps))
        try:
            return Config.from_dict(_with_choices(values))
        except UserError as error:
            raise UserError(f"{error}{self._origin(str(error), arguments)}") from error.__cause__

    def _origin(self, message: str, arguments: Sequence[str]) -> str:
        """Which of the user's files sets the key that a message starts with, if no override does."""
        given, named = [*map(self._parse, arguments)], re.match(r"(?:unknown key ')?([\w.]+)", message)
        if not self.config_dir or not named or any(override.key_or_group == named[1] for override in given):
            return ""
        source, choices = YamlSource("user", str(self.config_dir)), self.composed_config(given)[0]["runtime"]["choices"]
        files = [source.file_of(f"{group}/{option}") for group, option in choices.items()]
        setting = re.compile(rf"\b{re.escape(named[1].rpartition('.')[2])}\W?\s*:")
        return "".join(f" (in {file})" for file in files if file.is_file() and setting.search(read_text(file)))

    def values(self, arguments: Sequence[str]) -> Values:
        """One job's config as plain, unchecked values."""
        given = [self._parse(argument) for argument in arguments]
        hydra, composed = self.composed_config(given)
        # Hydra does not let a file that an interpolation chose pick a group's option, so presets use this key instead.
        if picks := [self._parse(f"{group}={name}") for group, name in composed.get("preset_groups", {}).items()]:
            hydra, composed = self.composed_config([*picks, *given])
        named, plain = {item.key_or_group for item in given}, [item for item in given if not self._needs_hydra(item)]
        composed = {key: value for key, value in composed.items() if key not in ("search", "preset_groups")}
        if "launcher" not in named and (launcher := hydra_dialect.launcher_of(hydra["launcher"])):
            composed["launcher"] = yaml_files.load(CONF / "launcher" / f"{launcher[0]}.yaml") | launcher[1]
        view = job_view(hydra, arguments, 0)
        OmegaConf.register_new_resolver("hydra", lambda key: flatten(view)[key], replace=True)
        values = syntax.apply(composed, [item for item in plain if not item.key_or_group.startswith("search.")])
        if isinstance(values.get("launcher"), dict):
            hydra_dialect.check_launcher(values["launcher"])
        if self.config_dir or (any(map(_NAMES_CODE.match, named)) and "code_dirs" not in values):
            # Stored with the run, so that it opens from any working directory and on a compute node.
            folders = [self.config_dir, *values.get("code_dirs", []), Path.cwd()]
            values["code_dirs"] = list(dict.fromkeys(str(folder) for folder in folders if folder))
        if "network.width" in named and "network.hidden" not in named:  # It outranks a preset's `hidden`.
            values["network"]["hidden"] = None
        if values.get("init_from") and "network.init_log_std" in named and "reset_log_std" not in named:
            values["reset_log_std"] = True
        is_wandb = hydra["runtime"]["choices"].get("logger") == "wandb"
        if is_wandb and values["logger"]["name"] not in ("wandb", "tensorboard", "none"):  # Meant for the W&B run.
            values["logger"] |= {"name": "wandb", "run_name": values["logger"]["name"]}
        return values

    def _view(self, job: Job, arguments: Sequence[str], number: int) -> Values:
        hydra = self.composed_config([*map(self._parse, arguments)])[0]
        return {**job.config.to_dict(), "hydra": job_view(hydra, arguments, number)}

    def _needs_hydra(self, override: Override) -> bool:
        key = override.key_or_group
        if override.is_hydra_override():
            hydra_dialect.check_key(key)
        is_group = self._is_group(key)
        if is_group and not (override.is_sweep_override() or isinstance(override.value(), str)):
            raise UserError(f"{override.input_line}: choose from {', '.join(self.loader.get_group_options(key))}")
        return override.is_hydra_override() or is_group

    def _fresh_loader(self) -> Loader:
        self.loader.repository.initialize_sources(self.loader.config_search_path)
        return self.loader

    def composed_config(self, given: Sequence[Override]) -> tuple[Values, Values]:
        """Hydra's node and the rest. Composing takes most of the time, so jobs of the same groups share it."""
        latest = {item.get_key_element(): str(item.input_line) for item in given if self._needs_hydra(item)}
        return self._compose(tuple(latest.values()))

    def _compose_uncached(self, texts: tuple[str, ...]) -> tuple[Values, Values]:
        with syntax.explained():
            composed = self._fresh_loader().load_configuration("config", list(texts), RunMode.RUN)
            values: Any = OmegaConf.to_container(composed)
        hydra = values.pop("hydra")
        if self.config_dir:  # Only a user's file can have set a key that is not supported.
            hydra_dialect.check_node(hydra, _usual_hydra_node())
        return hydra, values

    def _latest(self, params: Mapping[str, Any], given: Sequence[Override]) -> list[Override]:
        """One override for each key. The command line replaces a sweep file's axis of the same key."""
        from_file = [self._parse(f"{key}={value}") for key, value in flatten(params).items()]
        return list({override.key_or_group: override for override in (*from_file, *given)}.values())

    def _alternatives(self, override: Override) -> list[str]:
        if not override.is_sweep_override():
            return [str(override.input_line)]
        key = override.get_key_element()
        if not override.is_discrete_sweep():
            advice = "a list of values or a range(...), or add search.sampler=tpe"
            raise UserError(f"{override.input_line}: {key} needs {advice}")
        if override.is_hydra_override() or key.lstrip("+").startswith("search."):
            raise UserError(f"{override.input_line}: {key.lstrip('+')} takes one value; a list goes in [brackets]")
        override.config_loader = self._fresh_loader()  # For glob().
        try:
            values = dict.fromkeys(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
        except (HydraException, ValueError) as error:
            raise UserError(f"{override.input_line}: {error}") from None
        except ArithmeticError:
            raise UserError(f"{override.input_line}: a range needs finite numbers") from None
        if not values:
            raise UserError(f"{override.input_line}: this gives {key} no value")
        return [f"{key}={value}" for value in values]

    def _search(self, values: Values, given: Sequence[Override]) -> Search | None:
        settings = [override for override in given if override.key_or_group.startswith("search.")]
        for override in settings:
            self._alternatives(override)
        if values.get("search") is None and not settings:
            return None
        node = syntax.apply({"search": values.get("search") or {}}, settings)["search"]
        needs_sampler = not node.get("params") or {"seeds", "objective", "direction", "batch"} & node.keys()
        return checked(Search, {"sampler": "tpe"} | node if needs_sampler else node, "search.")

    def _trials(self, search: Search | None, named: set[str]) -> list[tuple[str, ...]]:
        if search is None:
            return [()]
        free = {key: value for key, value in flatten(search.params).items() if key not in named}
        axes = [self._alternatives(override) for override in self._latest(free, [])]
        draw, trials = random.Random(search.seed), dict[tuple[str, ...], None]()
        while len(trials) < min(search.trials, math.prod(map(len, axes))):
            trials[tuple(draw.choice(axis) for axis in axes)] = None
        return list(trials)

    def _search_grid(self, search: Search, axes: list[Override], templates: Templates) -> Grid:
        """Every swept key is a parameter, but `seed`, which is averaged over, and those of `OWN_STUDY`."""
        params: _Params = {}
        outer, seeds = [], search.seeds
        for override in self._latest(search.params, axes):
            if override.is_interval_sweep():
                params[override.get_key_element()] = Interval.of(override)
            elif override.key_or_group == "seed" and override.is_sweep_override():
                seeds = [self.config([text]).seed for text in self._alternatives(override)]
            elif override.is_sweep_override() and override.key_or_group not in OWN_STUDY:
                params[override.get_key_element()] = [text.partition("=")[2] for text in self._alternatives(override)]
            else:
                outer.append(self._alternatives(override))
        if not params:
            raise UserError("search: no key has several values; give one, as in 'lr=tag(log,interval(1e-4,1e-2))'")
        studies = [list(point) for point in itertools.product(*outer)]
        params = self._with_whole_intervals(params, studies)
        ends = _ends(params)
        first = [f"{key}={own[0]}" for key, own in ends.items()]
        jobs = []
        for study in studies:
            for text in (f"{key}={value}" for key, own in ends.items() for value in own[1:100]):
                # A bad value is found now, and not in the middle of the search.
                check_magnitudes(self.config([*study, *first, text]))
            own = tuple(text for text, axis in zip(study, outer, strict=True) if len(axis) > 1)
            jobs.append(self.job([*study, *first], own))
        space = Space(search, studies, params, seeds or [jobs[0].config.seed])
        return Grid(jobs, templates.root(self._view(jobs[0], studies[0], 0)), True, space)

    def _with_whole_intervals(self, params: _Params, studies: list[list[str]]) -> _Params:
        """Hydra reads interval(2,8) as real numbers. A key that refuses a fraction gets the whole ones."""
        first, fitted = [f"{key}={own[0]}" for key, own in _ends(params).items()], dict(params)
        for key, span in params.items():
            if not isinstance(span, Interval) or span.whole or span.low % 1 or span.high % 1:
                continue
            try:
                for study in studies:
                    self.config([*study, *first, f"{key}={span.low + 0.5}"])
            except UserError:  # If the fraction is not the cause, the check of the ends says what is.
                fitted[key] = dataclasses.replace(span, low=int(span.low), high=int(span.high), whole=True)
        return fitted


def _ends(params: _Params) -> dict[str, Sequence[Any]]:
    return {key: [span.low, span.high] if isinstance(span, Interval) else span for key, span in params.items()}


def _with_choices(values: Values) -> Values:
    """What `algo=auto` chooses from the task. Looking imports PyTorch, so it is done only where a key asks for it."""
    algo = values.get("algo")
    if not all(isinstance(values.get(key), dict) for key in ("algo", "env", "network")):
        return values
    assert algo is not None
    if "auto" not in (algo.get("name"), values.get("total_steps")):
        return values
    check_given(Config, values)  # Choosing can take minutes.
    components.add_code_dirs(values.get("code_dirs", []))
    return components.settings_class(str(algo.get("_target_")), "algo").with_choices(values)


@functools.cache
def _defaults_of_auto() -> Values:
    return flatten(yaml_files.load(CONF / "algo" / "auto.yaml"))


@functools.cache
def _usual_hydra_node() -> Values:
    return Composer().composed_config([])[0]


def with_overrides(stored: Mapping[str, Any], arguments: Sequence[str]) -> Config:
    """A stored config with overrides. Only `launcher=` and `logger=` are read from today's `conf/`."""
    values: Values = upgraded(stored) | {"allow_code_change": False}  # That permission lasts for one command.
    plain = []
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
        if key == "gamma" and values["algo"].get("adapts_gamma"):  # It is the user's own from here on.
            values["algo"] = {**values["algo"], "adapts_gamma": False}
    has_cluster_keys = any(override.key_or_group.startswith("launcher.submitit") for override in plain)
    if has_cluster_keys and values["launcher"]["name"] != "slurm":
        raise UserError(hydra_dialect.NO_CLUSTER)
    return Config.from_dict(syntax.apply(values, plain) if plain else values)

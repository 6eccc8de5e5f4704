"""Short names for settings, made from the keys that vary among them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from apg_bench.config.comparison import spell

Setting = dict[str, Any]  # A flat config without its seed.
_TITLED = "point_mass_simple", "point_mass_navigate", "push_t", "franka_reach", "push_t_contact", "cartpole_swingup"
TASK_TITLES = {name: name.title().replace("_", "") for name in _TITLED}  # As in PointMassSimple.


def varying_keys(settings: Iterable[Setting]) -> list[str]:
    """Keys that have several values among the settings. Those derived from others, as `_target_` is, are left out."""
    values = defaultdict(set)
    for setting in settings:
        for key, value in setting.items():
            values[key].add(spell(value))
    follows = re.compile(r"^code\.|_target_$|ppo_batch")
    keys = [key for key, seen in values.items() if len(seen) > 1 and not follows.search(key)]
    return [key for key in keys if key != "init_from_weights" or "init_from" not in keys]


def is_code_key(key: str) -> bool:
    """`code` is the digest of all the user's files, and `code.NAME` that of one."""
    return key.partition(".")[0] == "code"


def is_users(node: str, setting: Setting) -> bool:
    """Whether the class of `algo`, `env`, `bootstrap`, `segment` or `network` is the user's own."""
    return not (setting.get(f"{node}._target_") or "apg_bench.").startswith("apg_bench.")


def own_keys(setting: Setting) -> list[str]:
    """The keys of the user's own classes."""
    nodes = [node for node in ("algo", "bootstrap", "segment", "env") if is_users(node, setting)]
    prefixes = "network.kwargs.", *(f"{node}." for node in nodes)
    return [key for key in setting if key.startswith(prefixes) and key.partition(".")[2] not in ("name", "_target_")]


def assignment(key: str, setting: Setting) -> str:
    return f"{key.removesuffix('.name')}={spell(setting[key])}"


def label_settings(settings: Sequence[Setting]) -> list[tuple[str, str, Setting]]:
    """Each one's task and method names, unique as a pair, and its values of the keys that they mention."""
    envs = _partition(settings, [_env_of(setting) for setting in settings])
    task_keys = {env: [key for key in varying_keys(own) if _is_task_key(key, own[0])] for env, own in envs.items()}
    tasks = []
    for setting in settings:
        env = _env_of(setting)
        assignments = [assignment(key, setting) for key in task_keys[env] if key in setting]
        tasks.append(" ".join([TASK_TITLES.get(env, str(env)), *assignments]))

    names = [(task, setting["algo.name"], setting["preset"]) for task, setting in zip(tasks, settings, strict=True)]
    families = _partition(settings, names)
    method_keys = {family: varying_keys(members) for family, members in families.items()}
    several_presets = len({preset for _, algo, preset in names if _has_preset(algo, preset)}) > 1
    presets_of = {algo: {preset for _, other, preset in names if other == algo} for _, algo, _ in families}
    labels, seen = [], Counter[tuple[str, str]]()
    for setting, family in zip(settings, names, strict=True):
        task, algo, preset = family
        keys = [key for key in method_keys[family] if key in setting]
        # A key that is swept on this task only is not named at the value that it has on the other tasks, so that a
        # method keeps its name from task to task.
        siblings = [other for other in families if other[1:] == family[1:]]
        shown = []
        for key in keys:
            usual = {spell(families[other][0].get(key)) for other in siblings if key not in method_keys[other]}
            if usual != {spell(setting[key])}:
                shown.append(key)
        # The paper has only APG and PPO, so "SHAC paper" would mislead, unless it is there to tell two presets apart.
        is_plain = preset == "paper" and algo not in ("apg", "ppo") and presets_of[algo] == {"paper"}
        presets = [preset] if several_presets and _has_preset(algo, preset) and not is_plain else []
        method = " ".join([algo.upper(), *presets, *(assignment(key, setting) for key in shown)])
        seen[task, method] += 1
        method += f" #{seen[task, method]}" if seen[task, method] > 1 else ""
        mentioned = [*task_keys[_env_of(setting)], *keys]
        labels.append((task, method, {key: setting.get(key) for key in mentioned}))
    return labels


def reading_order(settings: Sequence[Setting], labels: Sequence[tuple[str, str, Setting]]) -> list[int]:
    """Indices that keep each task together, and within it each algorithm and preset, by its keys' values."""
    firsts: dict[tuple[str, str], int] = {}
    ranks = []
    for setting, (task, _, values) in zip(settings, labels, strict=True):
        names = ("task", task), ("algo", setting["algo.name"]), ("preset", setting["preset"])
        ranks.append(([firsts.setdefault(name, len(firsts)) for name in names], [*map(value_rank, values.values())]))
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def value_rank(value: object) -> tuple[bool, Any]:
    """Numbers by their size, and then words."""
    return (False, value) if isinstance(value, int | float) else (True, spell(value))


def _has_preset(algo: str, preset: str) -> bool:
    """`auto` replaces the default preset's values with its own."""
    return (algo, preset) != ("auto", "paper")


def _env_of(setting: Setting) -> Any:
    return setting["env.task"] if setting["env.name"] == "dmc" else setting.get("env.id") or setting["env.name"]


def _is_task_key(key: str, setting: Setting) -> bool:
    """A key that no score depends on is part of the method.

    Evaluation always ends episodes at success, and scores Gymnasium's robots without their shaping.
    """
    is_shaping = key.startswith("env.shaping") and str(setting.get("env._target_")).endswith(".GymRobot")
    return key.startswith("env.") and key != "env.terminate_on_success" and not is_shaping


def _partition(settings: Sequence[Setting], names: Sequence[Any]) -> dict[Any, list[Setting]]:
    parts = defaultdict(list)
    for name, setting in zip(names, settings, strict=True):
        parts[name].append(setting)
    return parts

"""A search's best trials, as a table and as a preset."""

import os
import re
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from apg_bench.config.comparison import spell
from apg_bench.config.directories import job_name
from apg_bench.report.summary import Table

RECORD = "search.json"
SHOWN = 5  # Trials of each study in the table.
PRESET = "best"  # The name of the preset that is written.
HEADER = "# @package _global_\n"


def ranked(record: Mapping[str, Any], study: str) -> list[dict[str, Any]]:
    scored = [trial for trial in record["studies"][study]["trials"] if trial.get("value") is not None]
    return sorted(scored, key=lambda trial: trial["value"], reverse=record["space"]["direction"] == "maximize")


def best_trials(record: Mapping[str, Any]) -> Table:
    space, rows = record["space"], []
    for name, study in record["studies"].items():
        for trial in ranked(record, name)[:SHOWN]:
            spread = f" ± {statistics.stdev(trial['values']):.4g}" if len(trial["values"]) > 1 else ""
            values = trial["params"].values()
            params = (f"{value:.4g}" if isinstance(value, float) else spell(value) for value in values)
            kinds = _task_name(record, name), study["config"]["algo"]["name"]
            rows.append([*kinds, str(trial["number"]), f"{trial['value']:.4g}{spread}", *params])
    note = (
        f"Means over the search's seeds ({', '.join(map(str, space['seeds']))}). The best was chosen for its score, "
        "so that score flatters it: train it on other seeds before you report it."
    )
    return Table("Best trials", note, ["Task", "Algorithm", "Trial", space["objective"], *space["params"]], rows)


def write_presets(record: Mapping[str, Any], folder: Path) -> list[Path]:
    """The files that make `preset=best` work with `--config-dir folder`: one for each task and algorithm.

    Where one `env` had several studies, as for two model files, each has a preset of its own: best_NAME.
    """
    best: dict[Path, dict[str, Any]] = {}
    for name, study in record["studies"].items():
        env, algo = (job_name([study["config"][key]["name"]]) for key in ("env", "algo"))
        variant = re.sub(r"\W+", "_", _task_name(record, name).removeprefix(study["config"]["env"]["name"]))
        for trial in ranked(record, name)[:1]:
            path = folder / "preset" / "by_task" / (PRESET + variant) / env / f"{algo}.yaml"
            values = [each["value"] for each in (trial, best.get(path, trial))]
            if trial["value"] == (max if record["space"]["direction"] == "maximize" else min)(values):
                best[path] = trial | {"of": len(study["trials"])}
    for path, trial in best.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        values, preset = yaml.safe_dump(_preset(trial["preset"]), allow_unicode=True), path.parents[1].name
        path.write_text(f"{HEADER}# The best of {trial['of']} trials.\n{values}", encoding="utf-8")
        text = f"{HEADER}defaults: [paper, _self_]\npreset: {preset}\n"
        (folder / "preset" / f"{preset}.yaml").write_text(text, encoding="utf-8")
    return list(best)


def _task_name(record: Mapping[str, Any], study: str) -> str:
    """With the id or file, if that tells it from another study."""
    env = record["studies"][study]["config"]["env"]
    others = [each["config"]["env"] for each in record["studies"].values()]
    for key in "id", "model", "task":
        if len(values := {str(other.get(key)) for other in others if other["name"] == env["name"]}) > 1:
            shared = os.path.commonpath(values) if all(map(os.path.isabs, values)) else ""
            return f"{env['name']} {str(env[key]).removeprefix(shared).lstrip('/')}"
    return env["name"]


def _preset(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Another option of a group is chosen by name. Setting its keys would leave the former option's behind."""
    tree = _nested(changes)
    for group in "bootstrap", "segment":
        if option := tree.get(group, {}).pop("name", None):
            tree.setdefault("preset_groups", {})[group] = option
            tree[group] = {key: value for key, value in tree[group].items() if key != "_target_" and value is not None}
    return tree


def _nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        *path, name = key.split(".")
        node = tree
        for part in path:
            node = node.setdefault(part, {})
        node[name] = float(f"{value:.12g}") if isinstance(value, float) else value
    return tree

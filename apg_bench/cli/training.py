"""The commands that train: `train`, `resume` and `reproduce`."""

import contextlib
import dataclasses
import secrets
import sys
from argparse import Namespace
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml

from apg_bench.config import overrides as syntax
from apg_bench.config.composer import Composer, Grid, with_overrides
from apg_bench.config.shared_task import sharing_task
from apg_bench.errors import UserError
from apg_bench.jobs.execute import execute
from apg_bench.jobs.extension import extend
from apg_bench.jobs.plan import MANIFEST, plan_of, stored_jobs
from apg_bench.runs.code import changed_files, describe_change
from apg_bench.runs.directory import DUMPER, RunDirectory, find_runs, read_stored
from apg_bench.runs.warm_start import describe_source_change


@sharing_task()
def train(options: Namespace) -> int:
    composer = Composer(options.config_dir)
    if options.help:
        print(_help(composer, options.overrides))
        return 0
    grid = composer.grid(options.overrides, options.multirun)
    if options.cfg:
        configs = [job.config.to_dict() for job in grid.jobs]
        print(yaml.dump_all(configs, Dumper=DUMPER, sort_keys=False, allow_unicode=True))
        return 0
    if grid.space:
        return _search(composer, grid, options.overrides)
    return execute(plan_of(grid), grid.directory, grid.is_sweep)


def _search(composer: Composer, grid: Grid, arguments: list[str]) -> int:
    from apg_bench.jobs.search import Searcher

    return Searcher(composer, grid, arguments).run()


def _resume_search(root: Path, overrides: list[str]) -> int:
    """Trials that are still to come need composing, so this repeats the stored command."""
    stored = read_stored(root / "search.json")
    with contextlib.chdir(stored["cwd"] if Path(stored["cwd"]).is_dir() else "."):
        if any(text.startswith(("launcher=", "hydra/launcher=")) for text in overrides):
            stored["arguments"] = [text for text in stored["arguments"] if "launcher" not in text.partition("=")[0]]
        composer, arguments = Composer(stored["config_dir"]), [*stored["arguments"], *overrides]
        return _search(composer, dataclasses.replace(composer.grid(arguments), directory=root), arguments)


def resume(options: Namespace) -> int:
    """Continue a run, a sweep, or each of those in a folder."""
    if not (roots := _roots(options.directory.absolute())):
        raise UserError(f"{options.directory} holds no run or sweep")
    worst = 0
    for root in roots:
        if (root / "search.json").exists():
            worst = max(worst, _resume_search(root, options.overrides))
            continue
        is_sweep = (root / MANIFEST).exists()
        stored = {RunDirectory(root / name): job for name, job in stored_jobs(root).items()} or {RunDirectory(root): {}}
        plan = {job: with_overrides(_with_own_budget(job, listed), options.overrides) for job, listed in stored.items()}
        if is_sweep:  # A sweep that grew may have been launched in several ways: the latest holds.
            launcher = list(plan.values())[-1].launcher
            plan = {job: dataclasses.replace(config, launcher=launcher) for job, config in plan.items()}
        if any(text.lstrip("+").startswith("total_steps=") for text in options.overrides):
            plan = extend(plan)
        worst = max(worst, execute(plan, root, is_sweep))
        if worst > 128:
            break
    return worst


def _roots(folder: Path) -> list[Path]:
    """The sweeps at or below a folder, and the runs that none of those lists."""
    sweeps = [path.parent for name in (MANIFEST, "search.json") for path in sorted(folder.rglob(name))]
    listed = {sweep / name for sweep in sweeps for name in stored_jobs(sweep)}
    return list(dict.fromkeys([*sweeps, *(run.path for run in find_runs(folder) if run.path not in listed)]))


def _with_own_budget(job: RunDirectory, listed: dict[str, Any]) -> dict[str, Any]:
    """A run may have been extended since its sweep listed it."""
    if not listed:
        return job.config()
    with contextlib.suppress(UserError):
        own = job.config()
        return listed | {key: own[key] for key in ("total_steps", "extensions")}
    return listed


def reproduce(options: Namespace) -> int:
    from apg_bench.report.differences import compare_runs, same_results

    original = RunDirectory.existing(options.run)
    if original.status() != "completed":
        raise UserError(f"{options.run} is {original.status()}, so there is no result to reproduce")
    if (algo := original.config()["algo"])["_target_"] == "apg_bench.algos.auto.Auto" and algo["revision"] == 1:
        commit = str(original.provenance().get("commit") or "eedc99c").removesuffix("-dirty")
        raise UserError(f"algo=auto's method has changed since {options.run} began; commit {commit} repeats that run")
    places = [text for text in options.overrides if text.startswith("hydra.run.dir=")]
    changes = [text for text in options.overrides if text not in places]
    root = Path(f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{secrets.token_hex(3)}")
    copy = RunDirectory((Path(str(syntax.parse(places[-1]).value())) if places else root).absolute())
    if copy.path.resolve() == original.path.resolve():
        raise UserError("hydra.run.dir: a reproduction needs a directory of its own")
    config = with_overrides({**original.config(), "launcher": {"name": "basic"}}, changes)
    if edited := changed_files(original, config.to_dict()):
        print(f"Warning: {describe_change(original, edited)}.", file=sys.stderr)
    if moved_on := describe_source_change(original, config):
        print(f"Warning: {moved_on}.", file=sys.stderr)
    if code := execute({copy: config}, copy.path, is_sweep=False):
        return code
    matches = same_results(original, copy)
    print(compare_runs(original, copy))
    print("\nThe results match exactly." if matches else "\nThe results differ.")
    if not matches and config.init_from and "init_from_weights" not in original.provenance():
        print(f"init_from={config.init_from} may have changed since: the run has no record of its networks.")
    # Results that the user asked to change are no failure.
    return int(not matches and not changes)


def _help(composer: Composer, overrides: list[str]) -> str:
    values = composer.values(overrides)
    groups = [group for group in composer.loader.list_groups("") if group not in ("hydra", "__pycache__")]
    choices = [f"{group}: {', '.join(composer.loader.get_group_options(group))}" for group in groups]
    choices.append(f"+sweep: {', '.join(composer.loader.get_group_options('sweep'))}")
    return HELP.format(groups="\n".join(choices), keys=yaml.safe_dump(values, sort_keys=False, allow_unicode=True))


HELP = """\
Train control policies with analytic policy gradients, and compare them with PPO and SAC.

  python launch.py env=walk algo=auto                 one run, with no settings
  python launch.py env=push_t algo=ppo                one run
  python launch.py -m algo=apg seg=10,25,50           a grid
  python launch.py +sweep=segments launcher=local     the grid in sweeps/segments.yaml, in parallel
  python launch.py search.trials=20 'lr=interval(1e-4,1e-2)'   a search with Optuna
  python launch.py --config-dir DIR env=NAME          your own task
  python launch.py preset=tuned --cfg job             print the config and stop
  python launch.py hydra.run.dir=DIR                  choose the directory (hydra.sweep.dir for a grid)

`apg-bench train` takes the same arguments; `apg-bench --help` lists the other commands.

Groups (group=option)

{groups}

Keys (key=value)

{keys}"""

"""The commands that train: `train`, `resume` and `reproduce`."""

import dataclasses
import secrets
import sys
from argparse import Namespace
from datetime import datetime
from pathlib import Path

import yaml

from apg_bench.config import overrides as syntax
from apg_bench.config.composer import Composer, with_overrides
from apg_bench.errors import UserError
from apg_bench.jobs.execute import execute
from apg_bench.jobs.plan import MANIFEST, Plan, plan_of, stored_jobs
from apg_bench.runs.code import changed_files, describe_change
from apg_bench.runs.directory import RunDirectory, find_runs


def train(options: Namespace) -> int:
    composer = Composer(options.config_dir)
    if options.help:
        print(_help(composer, options.overrides))
        return 0
    grid = composer.grid(options.overrides, options.multirun)
    if options.cfg:
        print(yaml.safe_dump_all([job.config.to_dict() for job in grid.jobs], sort_keys=False, allow_unicode=True))
        return 0
    return execute(plan_of(grid), grid.directory, grid.is_sweep)


def resume(options: Namespace) -> int:
    """Continue a run, a sweep, or each of those in a folder."""
    runs = find_runs(options.directory.absolute())
    roots = dict.fromkeys(
        run.path.parent
        if run.path != options.directory.absolute() and (run.path.parent / MANIFEST).exists()
        else run.path
        for run in runs
    )
    if not roots:
        raise UserError(f"{options.directory} holds no run or sweep")
    worst = 0
    for root in roots:
        is_sweep = (root / MANIFEST).exists()
        stored = {root / name: job for name, job in stored_jobs(root).items()} or {root: RunDirectory(root).config()}
        plan: Plan = {RunDirectory(path): with_overrides(job, options.overrides) for path, job in stored.items()}
        if is_sweep:  # A sweep that grew may have been launched in several ways: the latest holds.
            launcher = list(plan.values())[-1].launcher
            plan = {job: dataclasses.replace(config, launcher=launcher) for job, config in plan.items()}
        worst = max(worst, execute(plan, root, is_sweep))
        if worst > 128:
            break
    return worst


def reproduce(options: Namespace) -> int:
    from apg_bench.report.differences import compare_runs, same_results

    original = RunDirectory.existing(options.run)
    if original.status() != "completed":
        raise UserError(f"{options.run} is {original.status()}, so there is no result to reproduce")
    places = [text for text in options.overrides if text.startswith("hydra.run.dir=")]
    changes = [text for text in options.overrides if text not in places]
    root = Path(f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{secrets.token_hex(3)}")
    copy = RunDirectory((Path(str(syntax.parse(places[-1]).value())) if places else root).absolute())
    if copy.path.resolve() == original.path.resolve():
        raise UserError("hydra.run.dir: a reproduction needs a directory of its own")
    config = with_overrides({**original.config(), "launcher": {"name": "basic"}}, changes)
    if edited := changed_files(original, config.to_dict()):
        print(f"Warning: {describe_change(original, edited)}.", file=sys.stderr)
    if code := execute({copy: config}, copy.path, is_sweep=False):
        return code
    matches = same_results(original, copy)
    print(compare_runs(original, copy))
    print("\nThe results match exactly." if matches else "\nThe results differ.")
    # Results that the user asked to change are no failure.
    return int(not matches and not changes)


def _help(composer: Composer, overrides: list[str]) -> str:
    values = composer.values(overrides)
    groups = [group for group in composer.loader.list_groups("") if group not in ("hydra", "__pycache__")]
    choices = [f"{group}: {', '.join(composer.loader.get_group_options(group))}" for group in groups]
    choices.append(f"+sweep: {', '.join(composer.loader.get_group_options('sweep'))}")
    return HELP.format(groups="\n".join(choices), keys=yaml.safe_dump(values, sort_keys=False, allow_unicode=True))


HELP = """\
Train control policies with analytic policy gradients (APG, SHAC) or PPO.

  python launch.py env=push_t algo=ppo                one run
  python launch.py -m algo=apg seg=10,25,50           a grid
  python launch.py +sweep=segments launcher=local     the grid in sweeps/segments.yaml, in parallel
  python launch.py --config-dir DIR env=NAME          your own task
  python launch.py preset=tuned --cfg job             print the config and stop
  python launch.py hydra.run.dir=DIR                  choose the directory (hydra.sweep.dir for a grid)

`apg-bench train` takes the same arguments; `apg-bench --help` lists the other commands.

Groups (group=option)

{groups}

Keys (key=value)

{keys}"""

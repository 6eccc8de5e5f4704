"""The commands that only read run directories: `status`, `diff` and `report`. None imports PyTorch."""

import dataclasses
import shlex
from argparse import Namespace

from apg_bench.errors import UserError
from apg_bench.jobs.status import status_table
from apg_bench.report.differences import compare_runs, compare_with_paper
from apg_bench.runs.code import changed_files, describe_change
from apg_bench.runs.directory import RunDirectory, find_runs, read_stored


def status(options: Namespace) -> None:
    root = options.directory.absolute()
    if not (jobs := find_runs(root)):
        raise UserError(f"{options.directory} holds no run or sweep")
    print(status_table(jobs, root))


def diff(options: Namespace) -> None:
    run = RunDirectory.existing(options.run)
    if options.other:
        print(compare_runs(run, RunDirectory.existing(options.other)))
        return
    if edited := changed_files(run, run.config()):
        print(f"{describe_change(run, edited)}.\n")
    from apg_bench.config.composer import Composer
    from apg_bench.report.tables import PAPER_THRESHOLDS

    config = run.config()
    env, algo = config["env"]["name"], config["algo"]["name"]
    if not (known := env in PAPER_THRESHOLDS):
        print(f"The paper has no task {env}, so the task's own keys are not compared.")
    if algo not in ("apg", "ppo"):
        print(f"The paper has no algorithm {algo}, so this is against its APG.")
    paper = Composer().config(["algo=ppo" if algo == "ppo" else "algo=apg", *[f"env={env}"] * known]).to_dict()
    print(compare_with_paper(run, paper if known else {**paper, "env": config["env"]}))


def report(options: Namespace) -> None:
    from apg_bench.report.arranging import arranged
    from apg_bench.report.loading import load
    from apg_bench.report.style_file import Layout

    layout = options.style and Layout.read(options.style)
    results = load(options.directories)
    results = arranged(results, layout) if layout else results
    from apg_bench.report.searches import RECORD, best_trials, write_presets
    from apg_bench.report.tables import all_tables
    from apg_bench.report.writing import write_report

    tables = all_tables(results, options.success, options.threshold)
    searches = [read_stored(path) for directory in options.directories for path in sorted(directory.rglob(RECORD))]
    for number, record in reversed(list(enumerate(searches))):
        title = "Best trials" + (f" of search {number + 1}" if number else "")
        tables.insert(0, dataclasses.replace(best_trials(record), title=title))
    shown = "Warnings", "Left out", *(["Best trials"] if searches else ["Final results", "Task metrics", "Cost"])
    for table in tables:
        if table.title.startswith(shown):
            print(f"{table.title}\n{table.text()}\n")
    folder = options.output or options.directories[0] / "report"
    for note in write_report(results, tables, folder):
        print(f"Warning: {note}")
    presets = {
        path.parents[1].name: record.get("config_dir") for record in searches for path in write_presets(record, folder)
    }
    for preset, own in presets.items():
        # A command has one --config-dir, which a user's task needs.
        source, place = shlex.quote(str(folder / "preset")), shlex.quote(own or str(folder))
        step = f"run `cp -r {source} {place}`, and add" if own else f"add --config-dir {place}"
        print(f"The best is a preset: {step} preset={preset}")
    print(f"Open {folder / 'report.html'}; Markdown, LaTeX, CSV, PNG and PDF are beside it.")

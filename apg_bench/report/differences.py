"""How two runs differ, or one run from the paper's settings."""

from collections.abc import Mapping
from typing import Any

from tabulate import tabulate

from apg_bench.config.comparison import OPERATIONAL, differences, effective, spell
from apg_bench.config.fields import flatten
from apg_bench.runs.directory import RunDirectory


def compare_runs(first: RunDirectory, second: RunDirectory) -> str:
    def made_with(run: RunDirectory) -> dict[str, Any]:
        return flatten({key: value for key, value in run.provenance().items() if key not in ("started", "resumes")})

    def outcome(run: RunDirectory) -> dict[str, Any]:
        return flatten({key: value for key, value in run.result().items() if key != "train_seconds"})

    sections = {
        "Config": lambda run: flatten(run.config()),
        "Code": code_digests,
        "Versions and commit": made_with,
        "Results": outcome,
    }
    parts = [_section(title, read(first), read(second), ("A", "B")) for title, read in sections.items()]
    return "\n\n".join([f"A: {first.path}\nB: {second.path}", *parts])


def code_digests(run: RunDirectory) -> dict[str, str]:
    """File -> digest. A file that changed during the run has each of its digests in turn."""
    versions = run.code_versions()
    names = sorted({name for version in versions for name in version})
    return {name: "+".join(dict.fromkeys(version.get(name, "none")[:8] for version in versions)) for name in names}


def compare_with_paper(run: RunDirectory, paper: Mapping[str, Any]) -> str:
    """The seed, and how and where the run executed, are no settings of the paper's."""
    ignored = {"seed", "engine", *OPERATIONAL}
    paper_keys, run_keys = ({k: v for k, v in effective(c).items() if k not in ignored} for c in (paper, run.config()))
    return _section("Config against the paper's settings", paper_keys, run_keys, ("paper", "run"))


def same_results(first: RunDirectory, second: RunDirectory) -> bool:
    """Whether every metric is equal but the time, and `grad_steps`, which earlier releases counted too high."""
    if first.metrics("final"):
        rows = [[{**row, "seconds": 0, "grad_steps": 0} for row in run.metrics()] for run in (first, second)]
        return rows[0] == rows[1]
    # The first release logged fewer rows and columns.
    return first.result()["eval"].items() <= second.result()["eval"].items()


def _section(title: str, first: Mapping[str, Any], second: Mapping[str, Any], names: tuple[str, str]) -> str:
    rows = [[key, spell(one), spell(other)] for key, (one, other) in differences(first, second).items()]
    return f"{title}\n{tabulate(rows, ['key', *names], disable_numparse=True)}" if rows else f"{title}: no difference."

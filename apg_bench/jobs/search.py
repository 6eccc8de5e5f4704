"""A search with one of Optuna's samplers.

`search.json` is the whole record: a trial is written there before its jobs start, and its value when they end. To
resume, a new sampler is taken through the same trials again. So nothing is lost or repeated, and there is no database.
"""

import dataclasses
import logging
import shlex
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apg_bench.activity import doing
from apg_bench.config import components
from apg_bench.config import overrides as syntax
from apg_bench.config.comparison import canonical, differences, identity
from apg_bench.config.composer import OWN_STUDY, Composer, Grid
from apg_bench.config.directories import job_name
from apg_bench.config.fields import flatten
from apg_bench.config.migrations import upgraded
from apg_bench.config.schema import Config
from apg_bench.config.search import Interval, Space
from apg_bench.errors import DirectoryRefusedError, UserError
from apg_bench.jobs.execute import check, launch
from apg_bench.jobs.plan import MANIFEST, Plan, continuing, prepare, stored_jobs
from apg_bench.jobs.sampler import SAMPLERS as SAMPLERS
from apg_bench.jobs.sampler import Sampler
from apg_bench.report.searches import RECORD, best_trials
from apg_bench.runs.directory import RunDirectory, locked, read_stored
from apg_bench.runs.moved import relocated
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)
Trial = dict[str, Any]  # number, params, jobs, and once those have ended, values and value.


class Searcher:
    def __init__(self, composer: Composer, grid: Grid, arguments: Sequence[str]) -> None:
        assert grid.space
        self.composer, self.grid, self.space, self.root = composer, grid, grid.space, grid.directory
        self.names = [job_name(job.choices) if job.choices else "" for job in grid.jobs]
        configs = {name: job.config.to_dict() for name, job in zip(self.names, grid.jobs, strict=True)}
        self.record: dict[str, Any] = {
            "arguments": list(arguments),
            "config_dir": composer.config_dir and str(composer.config_dir),
            "cwd": str(Path.cwd()),
            "space": _described(self.space),
            "studies": {name: {"config": config, "trials": []} for name, config in configs.items()},
        }

    def run(self) -> int:
        """Returns the exit code."""
        settings, samplers = self.space.settings, [Sampler(self.space) for _ in self.names]
        examples = zip(self.names, self.grid.jobs, strict=True)
        check({RunDirectory(self.root / name / "trial"): job.config for name, job in examples}, self.root)
        root = shlex.quote(str(self.root))
        for job in self.grid.jobs:
            _check_objective(settings.objective, job.config)
        with locked(self.root, ".sweep.lock"), StopRequest() as stop:
            self._take_up_record()
            log.info("Directory: %s", self.root)
            for first in range(0, settings.trials, settings.batch):
                numbers = range(first, min(first + settings.batch, settings.trials))
                trials = [self._chosen(study, sampler, numbers) for study, sampler in enumerate(samplers)]
                self._run_batch(trials, stop)
                if stop.signal or any("value" not in trial for batch in trials for trial in batch):
                    log.error("The search is not finished. To continue: apg-bench resume %s", root)
                    return 128 + stop.signal if stop.signal else 1
                for sampler, batch in zip(samplers, trials, strict=True):
                    sampler.tell(batch)
                if not any(trials):
                    log.info("Every point of the space has been tried.")
                    break
        print(f"\n{best_trials(self.record).text()}\n\nThe best as a preset: apg-bench report {root}")
        studies = self.record["studies"].values()
        return int(any(all(trial["value"] is None for trial in study["trials"]) for study in studies))

    def _take_up_record(self) -> None:
        if not (self.root / RECORD).exists():
            if (self.root / MANIFEST).exists() or (self.root / "config.yaml").exists():
                problem = "holds a run or a sweep that is no search; use a new directory"
                raise DirectoryRefusedError(f"{self.root} {problem}")
            return
        stored = read_stored(self.root / RECORD)
        for name, job in zip(self.names, self.grid.jobs, strict=True):
            if study := stored["studies"].get(name):
                self.record["studies"][name]["config"] = continuing(job, [upgraded(study["config"])]).config.to_dict()
        if stored["space"] != self.record["space"] or self._identities(stored) != self._identities(self.record):
            problem = "holds another search; only search.trials and the launcher may change"
            raise DirectoryRefusedError(f"{self.root} {problem}")
        self.record["studies"] = stored["studies"]

    @doing("Choosing the next trials")
    def _chosen(self, study: int, sampler: Sampler, numbers: range) -> list[Trial]:
        trials = self.record["studies"][self.names[study]]["trials"]
        for number in numbers:
            if (params := sampler.ask([trial["params"] for trial in trials[:number]], number < len(trials))) is None:
                break
            if number == len(trials):
                folder = "_".join(filter(None, [self.names[study], f"trial-{number}"]))
                jobs = [f"{folder}_seed-{seed}" for seed in self.space.seeds]
                trials.append({"number": number, "params": params, "jobs": jobs})
        return trials[numbers.start : numbers.stop]

    def _run_batch(self, batches: list[list[Trial]], stop: StopRequest) -> None:
        waiting = [(study, trial) for study, batch in enumerate(batches) for trial in batch if "value" not in trial]
        plan: Plan = {}
        for study, trial in waiting:
            plan |= self._jobs(study, trial)
        if waiting:
            RunDirectory(self.root).write(RECORD, self.record)
            launch(prepare(plan, self.root), plan, self.root, stop)
        for study, trial in waiting:
            self._score(trial, self.names[study])
        RunDirectory(self.root).write(RECORD, self.record)

    def _jobs(self, study: int, trial: Trial) -> Plan:
        arguments = [*self.space.studies[study], *(f"{key}={value}" for key, value in trial["params"].items())]
        try:
            stored = [upgraded(self.record["studies"][self.names[study]]["config"]), *stored_jobs(self.root).values()]
            jobs = [self.composer.job([*arguments, f"seed={seed}"]) for seed in self.space.seeds]
            configs = [continuing(job, stored).config for job in jobs]
        except UserError as error:  # Each value is allowed, but not with the others.
            log.warning("Trial %d cannot run: %s", trial["number"], error)
            trial |= {"jobs": [], "values": [], "value": None}
            return {}
        # What tells the studies apart, and what a task needs to be given, is no part of a preset.
        unresolved = flatten(self.composer.composed_config([*map(syntax.parse, self.space.studies[study])])[1])
        needed = [key for key, value in unresolved.items() if value == "???"]
        groups = [text for text in arguments if text.partition("=")[0] in {*OWN_STUDY, *needed} - {"preset"}]
        usual, own = (identity(config.to_dict()) for config in (self.composer.config(groups), configs[0]))
        left_out = "seed", "eval.", "preset", "ppo_batch"
        changed = differences(usual, own)
        trial["preset"] = {key: value for key, (_, value) in changed.items() if not key.startswith(left_out)}
        return {RunDirectory(self.root / name): config for name, config in zip(trial["jobs"], configs, strict=True)}

    def _identities(self, record: dict[str, Any]) -> dict[str, str]:
        configs = {name: relocated(upgraded(study["config"]), self.root) for name, study in record["studies"].items()}
        return {name: canonical(identity(config)) for name, config in configs.items()}

    def _score(self, trial: Trial, study: str) -> None:
        """A trial with a job that failed has no value. One with a job that was stopped stays open."""
        jobs, objective = [RunDirectory(self.root / name) for name in trial["jobs"]], self.space.settings.objective
        if not jobs or any(job.status() not in ("completed", "failed") for job in jobs):
            return
        scores = [job.result()["eval"] if job.status() == "completed" else {objective: None} for job in jobs]
        if unknown := next((each for each in scores if objective not in each), None):
            raise UserError(f"search.objective={objective}: choose from {', '.join(unknown)}")
        values = trial["values"] = [each[objective] for each in scores]
        trial["value"] = None if None in values else statistics.fmean(values)
        outcome = "failed" if None in values else f"{trial['value']:.4g}"
        log.info("Trial %s: %s %s", f"{study} {trial['number']}".strip(), objective, outcome)


def _check_objective(objective: str, config: Config) -> None:
    if objective not in ("return", "held_return", "length"):  # Finding the others needs PyTorch.
        from apg_bench.runs.evaluation import score_names

        if objective not in (names := score_names(components.build(config.env, "env"))):
            env = config.env["name"]
            raise UserError(f"search.objective={objective}: for env={env}, choose from {', '.join(names)}")


def _described(space: Space) -> dict[str, Any]:
    settings = {key: getattr(space.settings, key) for key in ("sampler", "seed", "objective", "direction", "batch")}
    spans = space.params.items()
    params = {key: dataclasses.asdict(span) if isinstance(span, Interval) else span for key, span in spans}
    return {**settings, "seeds": space.seeds, "params": params}

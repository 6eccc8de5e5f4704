"""A search with one of Optuna's samplers.

`search.json` is the whole record: a trial is written there before its jobs start, and its value when they end. To
resume, a new sampler is taken through the same trials again. So nothing is lost or repeated, and there is no database.
"""

import dataclasses
import logging
import math
import shlex
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from apg_bench.config.comparison import canonical, differences, identity
from apg_bench.config.composer import Composer, Grid
from apg_bench.config.directories import job_name
from apg_bench.config.migrations import upgraded
from apg_bench.config.search import Interval, Space
from apg_bench.errors import DirectoryRefusedError, UserError
from apg_bench.jobs.execute import check, launch
from apg_bench.jobs.plan import MANIFEST, Plan, prepare
from apg_bench.report.searches import RECORD, best_trials
from apg_bench.runs.directory import RunDirectory, locked, read_stored
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)
SAMPLERS = {
    "tpe": "TPESampler",
    "random": "RandomSampler",
    "qmc": "QMCSampler",
    "gp": "GPSampler",
    "cmaes": "CmaEsSampler",
}
Trial = dict[str, Any]  # number, params, jobs, and once those have ended, values and value.


class Searcher:
    def __init__(self, composer: Composer, grid: Grid, arguments: Sequence[str]) -> None:
        assert grid.space
        self.composer, self.grid, self.space, self.root = composer, grid, grid.space, grid.directory
        self.names = [job_name(job.choices) if job.choices else "" for job in grid.jobs]
        self.record: dict[str, Any] = {
            "arguments": list(arguments),
            "config_dir": composer.config_dir and str(composer.config_dir),
            "cwd": str(Path.cwd()),
            "space": _described(self.space),
            "studies": {
                name: {"config": job.config.to_dict(), "trials": []}
                for name, job in zip(self.names, grid.jobs, strict=True)
            },
        }

    def run(self) -> int:
        """Returns the exit code."""
        settings, samplers = self.space.settings, [_Sampler(self.space) for _ in self.names]
        check(
            {
                RunDirectory(self.root / name / "trial"): job.config
                for name, job in zip(self.names, self.grid.jobs, strict=True)
            },
            self.root,
        )
        with locked(self.root, ".sweep.lock"), StopRequest() as stop:
            self._take_up_record()
            log.info("Directory: %s", self.root)
            for first in range(0, settings.trials, settings.batch):
                numbers = range(first, min(first + settings.batch, settings.trials))
                trials = [self._chosen(study, sampler, numbers) for study, sampler in enumerate(samplers)]
                self._run_batch(trials, stop)
                if stop.signal or any("value" not in trial for batch in trials for trial in batch):
                    log.error(
                        "The search is not finished. To continue: apg-bench resume %s", shlex.quote(str(self.root))
                    )
                    return 128 + stop.signal if stop.signal else 1
                for sampler, batch in zip(samplers, trials, strict=True):
                    sampler.tell(batch)
        print(
            f"\n{best_trials(self.record).text()}\n\n"
            f"The best as a preset: apg-bench report {shlex.quote(str(self.root))}"
        )
        return int(
            any(all(trial["value"] is None for trial in study["trials"]) for study in self.record["studies"].values())
        )

    def _take_up_record(self) -> None:
        if not (self.root / RECORD).exists():
            if (self.root / MANIFEST).exists() or (self.root / "config.yaml").exists():
                raise DirectoryRefusedError(
                    f"{self.root} holds a run or a sweep that is no search; use a new directory"
                )
            return
        stored = read_stored(self.root / RECORD)
        studies = [
            {name: canonical(identity(upgraded(study["config"]))) for name, study in record["studies"].items()}
            for record in (stored, self.record)
        ]
        if stored["space"] != self.record["space"] or studies[0] != studies[1]:
            raise DirectoryRefusedError(
                f"{self.root} holds another search; only search.trials and the launcher may change"
            )
        self.record["studies"] = stored["studies"]

    def _chosen(self, study: int, sampler: "_Sampler", numbers: range) -> list[Trial]:
        trials = self.record["studies"][self.names[study]]["trials"]
        for number in numbers:
            params = sampler.ask()
            if number == len(trials):
                folder = "_".join(filter(None, [self.names[study], f"trial-{number}"]))
                trials.append(
                    {"number": number, "params": params, "jobs": [f"{folder}_seed-{seed}" for seed in self.space.seeds]}
                )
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
            configs = [self.composer.config([*arguments, f"seed={seed}"]) for seed in self.space.seeds]
        except UserError as error:  # Each value is allowed, but not with the others.
            log.warning("Trial %d cannot run: %s", trial["number"], error)
            trial |= {"jobs": [], "values": [], "value": None}
            return {}
        groups = [
            text for text in self.space.studies[study] if text.startswith(("env=", "algo=", "env.id=", "env.model="))
        ]
        usual, own = (identity(config.to_dict()) for config in (self.composer.config(groups), configs[0]))
        changed = {key: value for key, (_, value) in differences(usual, own).items()}
        trial["preset"] = {
            key: value for key, value in changed.items() if not key.startswith(("seed", "eval.", "preset", "ppo_batch"))
        }
        return {RunDirectory(self.root / name): config for name, config in zip(trial["jobs"], configs, strict=True)}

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
        log.info(
            "Trial %s: %s %s",
            f"{study} {trial['number']}".strip(),
            objective,
            "failed" if None in values else f"{trial['value']:.4g}",
        )


class _Sampler:
    def __init__(self, space: Space) -> None:
        try:
            import optuna
        except ImportError:
            raise UserError('search.sampler needs Optuna: pip install ".[search]" in the checkout') from None
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._optuna, self._asked, kinds, settings = optuna, list[Any](), optuna.distributions, space.settings
        # Optuna begins with ten random trials, which would be most of a small search.
        start = (
            {"n_startup_trials": min(10, math.ceil(settings.batch * 1.5))} if settings.sampler in ("tpe", "gp") else {}
        )
        with warnings.catch_warnings(action="ignore"):
            sampler = getattr(optuna.samplers, SAMPLERS[str(settings.sampler)])(seed=settings.seed, **start)
        self._study = optuna.create_study(sampler=sampler, direction=settings.direction)
        self._spans = {
            key: (kinds.IntDistribution if span.whole else kinds.FloatDistribution)(span.low, span.high, log=span.log)  # type: ignore[arg-type]
            if isinstance(span, Interval)
            else kinds.CategoricalDistribution(span)
            for key, span in space.params.items()
        }

    def ask(self) -> dict[str, Any]:
        try:
            with warnings.catch_warnings(action="ignore"):
                self._asked.append(self._study.ask(self._spans))
        except ImportError as error:
            raise UserError(f"search.sampler: this sampler needs another package: {error}") from None
        return self._asked[-1].params

    def tell(self, trials: list[Trial]) -> None:
        for asked, trial in zip(self._asked, trials, strict=True):
            is_same = asked.params == trial["params"]  # Another version of Optuna may choose otherwise.
            has_value = trial["value"] is not None
            self._study.tell(
                asked,
                **{"values": trial["value"]}
                if is_same and has_value
                else {"state": self._optuna.trial.TrialState.FAIL},
            )
            if has_value and not is_same:
                self._study.add_trial(
                    self._optuna.create_trial(params=trial["params"], distributions=self._spans, value=trial["value"])
                )
        self._asked.clear()


def _described(space: Space) -> dict[str, Any]:
    settings = {key: getattr(space.settings, key) for key in ("sampler", "seed", "objective", "direction", "batch")}
    params = {
        key: dataclasses.asdict(span) if isinstance(span, Interval) else span for key, span in space.params.items()
    }
    return {**settings, "seeds": space.seeds, "params": params}

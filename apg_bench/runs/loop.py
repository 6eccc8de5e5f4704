"""The one training loop: budget, evaluation, logging and checkpoints, for every algorithm."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.algos.base import Update
from apg_bench.algos.state import generator_for
from apg_bench.config.schema import Config
from apg_bench.engines.graphs import on_host
from apg_bench.engines.selection import choose_threads
from apg_bench.errors import UserError
from apg_bench.runs import checkpoints, provenance
from apg_bench.runs.directory import AXES, Row, RunDirectory
from apg_bench.runs.evaluation import evaluate, mujoco_scores, reference_scores, score_key
from apg_bench.runs.learner import Learner, torch_threads
from apg_bench.runs.loggers import JsonLines, Logger, TensorBoard
from apg_bench.runs.preflight import warnings_before_training
from apg_bench.runs.progress import Progress
from apg_bench.runs.recheck import Recheck
from apg_bench.runs.schedule import TRAIN_ROWS as TRAIN_ROWS
from apg_bench.runs.schedule import evaluated_updates, logged_updates
from apg_bench.runs.signals import StopRequest
from apg_bench.runs.verdict import warnings_after_training
from apg_bench.runs.warm_start import start_from, weights_digest

log = logging.getLogger(__name__)


class Stopwatch:
    def __init__(self, seconds: float) -> None:
        self._origin = time.perf_counter() - seconds

    def seconds(self) -> float:
        return time.perf_counter() - self._origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        seconds = self.seconds()
        yield
        self._origin = time.perf_counter() - seconds


class TrainingLoop:
    """Trains in a directory that the caller has locked, from `saved` if there is a checkpoint."""

    def __init__(self, config: Config, directory: RunDirectory, saved: dict[str, Any] | None) -> None:
        self.config, self.directory, self.learner = config, directory, Learner(config)
        self.warnings: list[str] = saved.get("warnings", []) if saved else []
        if saved and saved.get("left_compiled_step"):
            self.learner.leave_compiled_step()
        self._has_left_compiled_step = bool(saved and saved.get("left_compiled_step"))
        self._source_weights: str | None = saved.get("init_from_weights") if saved else None
        if saved:
            self.learner.load(saved["state"])
        elif config.init_from:
            source = Path(config.init_from)
            found = start_from(source, self.learner.state, config, self.learner.context)
            self._source_weights = weights_digest(checkpoints.load_latest(source)["state"])
            for text in found:
                self.warn(text)
        self.counters = self.learner.state.counters
        rows = saved["metrics"] if saved else []
        is_extended = self.counters.updates < config.budget.updates
        self.rows: list[Row] = [row for row in rows if row["kind"] != "final" or not is_extended]
        if len(self.rows) < len(rows):  # What was said of the earlier end no longer holds.
            self.warnings = [text for text in self.warnings if text not in saved.get("last_words", ())]  # type: ignore[union-attr]
        self._last_words: list[str] = []
        self.saved_seconds: float = saved["train_seconds"] if saved else 0.0
        self.saved_update = self.counters.updates if saved else -1
        self.loggers: list[Logger] = []
        self._findings: list[str] = getattr(self.learner.engine.task, "findings", list)()
        self._findings = [*self._findings, *self.learner.algorithm.describe_choices(config)]
        self._random_state: Tensor | None = saved.get("random_state") if saved else None
        self._logged, self._evaluated = logged_updates(config), evaluated_updates(config)

    def run(self, stop: StopRequest) -> dict[str, Any]:
        """Train to the end of the budget or until asked to stop, and return the result."""
        config, engine = self.config, self.learner.engine
        threads = getattr(engine, "threads", None) or choose_threads(config)
        self._announce(threads)
        # The fused engine has threads of its own, which PyTorch's would fight.
        with (
            torch_threads(threads if engine.name == "torch" else 1),
            torch.random.fork_rng(devices=[]),
            ExitStack() as cleanup,
        ):
            for text in warnings_before_training(config, engine):
                self.warn(text)
            if not self.counters.updates:
                for text in self.learner.algorithm.warnings_before_training(self.learner.context):
                    self.warn(text)
            cleanup.push(lambda error, *_: self._close_loggers(failed=error is not None))
            cleanup.callback(engine.graphs.release)
            self._open_loggers()
            self.learner.warm_up()
            self.learner.let_rollouts_share_tensors()
            # Users' code may draw from the global generator, as `nn.Linear` does.
            torch.set_rng_state(
                generator_for("global", config.seed).get_state() if self._random_state is None else self._random_state
            )
            steps_an_update = config.budget.rollout_steps * config.num_envs
            self.progress = Progress(self.counters.env_steps, config.budget.updates * steps_an_update)
            cleanup.callback(self.progress.close)
            self.clock = Stopwatch(self.saved_seconds)
            self._recheck = Recheck(engine, config.budget.updates, config.algo_settings.differentiates)
            if not self.rows:
                self._evaluate()
            next_save = time.monotonic() + config.checkpoint_seconds
            while self.counters.updates < config.budget.updates and not stop.signal:
                self._step()
                self.progress.advance(steps_an_update)
                if time.monotonic() >= next_save:
                    self._save()
                    self.directory.write("result.json", self.result("running"))
                    next_save = time.monotonic() + config.checkpoint_seconds
            self._save()
            self.saved_seconds = self.clock.seconds()
        if self.counters.skipped_updates == config.budget.updates:
            raise UserError(f"no update was made: in each of the {config.budget.updates}, {self.learner.why_skipped}")
        if self.rows[-1]["kind"] == "final" and not math.isfinite(self.rows[-1]["return"]):
            raise UserError(f"the final policy's return is NaN or infinite{self.learner.why_evaluation_fails()}")
        return self.result("completed" if self.counters.updates == config.budget.updates else "interrupted")

    def warn(self, text: str) -> None:
        """Say it on the console, and keep it for the result and the report."""
        if text not in self.warnings:
            log.warning("Warning: %s", text)
            self.warnings.append(text)

    def result(self, status: str) -> dict[str, Any]:
        latest = next((row for row in reversed(self.rows) if row["kind"] != "train"), None)
        not_scores, counters = ("kind", "update", *AXES), self.counters
        skipped = (
            f"{counters.skipped_updates:,} of {counters.updates:,} updates were skipped: {self.learner.why_skipped}."
        )
        return {
            "status": status,
            "engine": self.learner.engine.name,
            "device": self.learner.engine.device.type,
            "env_steps": counters.env_steps,
            "grad_steps": counters.grad_steps,
            "skipped_updates": counters.skipped_updates,
            "blow_ups": counters.blow_ups,
            "train_seconds": self.saved_seconds,
            "eval": latest and {key: value for key, value in latest.items() if key not in not_scores},
            "findings": [*self._findings, *self.learner.algorithm.describe_state(self.learner.state)],
            "warnings": [*self.warnings, skipped] if counters.skipped_updates else self.warnings,
        }

    def _step(self) -> None:
        update, done = self.learner.update(), self.counters.updates
        if not update.finite and self.counters.skipped_updates == 1:
            log.warning("Warning: update %s was skipped: %s.", f"{done:,}", self.learner.why_skipped)
        if done == 1:
            for text in self.learner.algorithm.describe_state(self.learner.state):
                log.info("  %s", text)
        if done in self._logged:
            self._log_training(update)
        if update.finite and not self._has_left_compiled_step and self._recheck.is_due(done):
            self._compare_with_pytorch(update)
        if done in self._evaluated:
            self._evaluate()
        if done == self.config.budget.updates:
            self._conclude()

    def _compare_with_pytorch(self, update: Update) -> None:
        with self.clock.paused():
            problem = self._recheck.problem(update.trajectory, self.learner.state.policy)
        if not problem:
            return
        name = type(self.learner.engine.task).__name__
        found = f"On the states that the policy reached by step {self.counters.env_steps:,}, {name} {problem}"
        if self.config.engine != "auto":
            raise UserError(f"{found}. Train it with engine=torch")
        self.warn(f"{found}. The run went on with the torch engine, but earlier updates may have been wrong.")
        self.learner.leave_compiled_step()
        self._has_left_compiled_step = True

    def _log_training(self, update: Update) -> None:
        trajectory = update.trajectory
        row = {"reward": trajectory.rewards.mean(), **update.metrics}
        row |= {score_key(name): values.mean() for name, values in trajectory.metrics.items()}
        numbers = {name: float(value) for name, value in on_host(row).items()}
        lr, skipped = self.learner.context.actor_lr, self.counters.skipped_updates
        self._log("train", {**numbers, "lr": lr, "skipped_updates": skipped})

    def _evaluate(self) -> None:
        """A point of the curve. All of them use the same episodes."""
        settings, engine, policy = self.config.eval, self.learner.engine, self.learner.state.policy
        with self.clock.paused():
            scores = evaluate(engine, policy, settings.curve_episodes, settings.seed)
            if self.config.video:
                from apg_bench.runs.video import episode_frames, write_video

                path = self.directory.path / "videos" / f"step_{self.counters.env_steps:09}.gif"
                write_video(path, episode_frames(engine, policy, 1, settings.seed, 240), engine.task.frames_per_second)
        self._log("eval", scores)
        self.progress.show(self.counters.env_steps, scores)
        for text in engine.warnings:
            self.warn(text)

    def _conclude(self) -> None:
        """The result's evaluation, which has more episodes than the curve's."""
        settings, engine, policy = self.config.eval, self.learner.engine, self.learner.state.policy
        with self.clock.paused():
            scores = evaluate(engine, policy, settings.episodes, settings.seed)
            if not math.isfinite(scores["return"] or 0):
                return self._log("final", scores)
            with doing("Playing in MuJoCo"):
                in_mujoco, self._last_words = mujoco_scores(engine, policy, settings)
            scores |= in_mujoco | reference_scores(engine.task, policy, settings)
        self._log("final", scores)
        if self.counters.blow_ups:
            self._last_words.append(
                f"The physics blew up {self.counters.blow_ups:,} times in training; each ended its episode. "
                "A smaller time step, or the integrator implicitfast, may help."
            )
        self._last_words += warnings_after_training(self.rows, self.learner.algorithm.fresh_until(self.config))
        for text in self._last_words:
            self.warn(text)

    def _log(self, kind: str, values: Row) -> None:
        counters = self.counters
        axes = {"update": counters.updates, "env_steps": counters.env_steps, "grad_steps": counters.grad_steps}
        self.rows.append({"kind": kind, **axes, "seconds": round(self.clock.seconds(), 6), **values})
        for logger in self.loggers:
            logger.write(self.rows[-1])

    def _save(self) -> None:
        if self.saved_update == self.counters.updates:
            return
        self.saved_seconds, self.saved_update = self.clock.seconds(), self.counters.updates
        contents: dict[str, Any] = {"config": self.config.to_dict(), "state": self.learner.state.state_dict()}
        contents |= {"warnings": self.warnings, "last_words": self._last_words, "random_state": torch.get_rng_state()}
        contents["left_compiled_step"] = self._has_left_compiled_step
        contents["drive"] = getattr(self.learner.engine.task, "action_meaning", dict)()
        contents["init_from_weights"] = self._source_weights
        checkpoints.save(self.directory.path, {**contents, "metrics": self.rows, "train_seconds": self.saved_seconds})

    def _announce(self, threads: int) -> None:
        config, engine = self.config, self.learner.engine
        log.info("%s on %s: %s engine, %s", config.algo["name"], config.env["name"], engine.name, engine.device)
        if engine.remark:
            log.info("  Not the fused engine, because %s.", engine.remark)
        for text in self._findings:
            log.info("  %s", text)
        record = provenance.describe(str(engine.device), engine.name, threads)
        if self._source_weights:
            record["init_from_weights"] = self._source_weights
        if self.counters.updates:
            log.info("  Resuming at step %s.", f"{self.counters.env_steps:,}")
            first = self.directory.provenance() or record
            record = {**first, "resumes": [*first.get("resumes", []), record]}
        self.directory.write("provenance.json", record)
        self.directory.write("result.json", self.result("running"))

    @doing("Opening the loggers")
    def _open_loggers(self) -> None:
        folder, name = self.directory.path, self.config.logger.name
        self.loggers.append(JsonLines(folder, self.rows))
        if name != "none":
            self.loggers.append(TensorBoard(folder, self.rows))
        if name == "wandb":
            from apg_bench.runs.wandb_logger import WeightsAndBiases

            self.loggers.append(WeightsAndBiases(folder, self.rows, self.config))

    def _close_loggers(self, failed: bool) -> None:
        for logger in self.loggers:
            logger.close(failed)

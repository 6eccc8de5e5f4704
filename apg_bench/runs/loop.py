"""The one training loop: budget, evaluation, logging and checkpoints, for every algorithm."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from apg_bench.algos.base import Update
from apg_bench.config.machine import why_not_fused
from apg_bench.config.schema import Config
from apg_bench.engines.selection import choose_threads
from apg_bench.runs import checkpoints, provenance
from apg_bench.runs.directory import AXES, Row, RunDirectory
from apg_bench.runs.evaluation import evaluate
from apg_bench.runs.learner import Learner, torch_threads
from apg_bench.runs.loggers import JsonLines, Logger, TensorBoard
from apg_bench.runs.progress import Progress
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)
TRAIN_ROWS = 100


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
        if saved:
            self.learner.state.load_state_dict(saved["state"])
        self.counters = self.learner.state.counters
        self.rows: list[Row] = saved["metrics"] if saved else []
        self.saved_seconds: float = saved["train_seconds"] if saved else 0.0
        self.saved_update = self.counters.updates if saved else -1
        self.loggers: list[Logger] = []

    def run(self, stop: StopRequest) -> dict[str, Any]:
        """Train to the end of the budget or until asked to stop, and return the result."""
        config, engine, threads = self.config, self.learner.engine, choose_threads(self.config)
        self._announce(threads)
        # The fused engine has threads of its own, which PyTorch's would fight.
        with torch_threads(threads if engine.name == "torch" else 1), ExitStack() as cleanup:
            cleanup.push(lambda error, *_: self._close_loggers(failed=error is not None))
            self._open_loggers()
            self.learner.warm_up()
            steps_an_update = config.budget.rollout_steps * config.num_envs
            self.progress = Progress(self.counters.env_steps, config.budget.updates * steps_an_update)
            cleanup.callback(self.progress.close)
            self.clock = Stopwatch(self.saved_seconds)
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
        return self.result("completed" if self.counters.updates == config.budget.updates else "interrupted")

    def result(self, status: str) -> dict[str, Any]:
        latest = next((row for row in reversed(self.rows) if row["kind"] == "eval"), None)
        not_scores = "kind", "update", *AXES
        return {
            "status": status,
            "engine": self.learner.engine.name,
            "device": self.learner.engine.device.type,
            "env_steps": self.counters.env_steps,
            "grad_steps": self.counters.grad_steps,
            "skipped_updates": self.counters.skipped_updates,
            "train_seconds": self.saved_seconds,
            "eval": latest and {key: value for key, value in latest.items() if key not in not_scores},
        }

    def _step(self) -> None:
        update = self.learner.update()
        if self._is_one_of(TRAIN_ROWS):
            self._log_training(update)
        if self._is_one_of(self.config.eval.points):
            self._evaluate()

    def _is_one_of(self, points: int) -> bool:
        """Whether the last update is one of so many evenly spread over the run. The final one always is."""
        done, total = self.counters.updates, self.config.budget.updates
        return done * points // total > (done - 1) * points // total

    def _log_training(self, update: Update) -> None:
        metrics = {name: float(value) for name, value in update.metrics.items()}
        reward, skipped = update.trajectory.rewards.detach().mean().item(), self.counters.skipped_updates
        self._log(
            "train", {"reward": reward, **metrics, "lr": self.learner.context.actor_lr, "skipped_updates": skipped}
        )

    def _evaluate(self) -> None:
        settings, engine, policy = self.config.eval, self.learner.engine, self.learner.state.policy
        is_final = self.counters.updates == self.config.budget.updates
        with self.clock.paused():
            scores = evaluate(engine, policy, settings.episodes if is_final else settings.curve_episodes, settings.seed)
            if self.config.video:
                from apg_bench.runs.video import episode_frames, write_video

                path = self.directory.path / "videos" / f"step_{self.counters.env_steps:09}.gif"
                write_video(path, episode_frames(engine, policy, 1, settings.seed, 240), engine.task.frames_per_second)
        self._log("eval", scores)
        self.progress.show(self.counters.env_steps, scores)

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
        contents = {"config": self.config.to_dict(), "state": self.learner.state.state_dict()}
        checkpoints.save(self.directory.path, {**contents, "metrics": self.rows, "train_seconds": self.saved_seconds})

    def _announce(self, threads: int) -> None:
        config, engine = self.config, self.learner.engine
        log.info("%s on %s: %s engine, %s", config.algo["name"], config.env["name"], engine.name, engine.device)
        if config.engine == "auto" and engine.name != "fused":
            log.info("  Not the fused engine, because %s.", why_not_fused(config))
        record = provenance.describe(str(engine.device), engine.name, threads)
        if self.counters.updates:
            log.info("  Resuming at step %s.", f"{self.counters.env_steps:,}")
            first = self.directory.provenance() or record
            record = {**first, "resumes": [*first.get("resumes", []), record]}
        self.directory.write("provenance.json", record)
        self.directory.write("result.json", self.result("running"))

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

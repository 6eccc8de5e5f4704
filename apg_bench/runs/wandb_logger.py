"""Weights & Biases: one run a job. Nothing that goes wrong here may stop or hold up the training."""

import hashlib
import logging
import os
import secrets
from pathlib import Path
from typing import Any

import wandb

from apg_bench.config.schema import Config
from apg_bench.runs.directory import AXES, Row, sweep_of, write_atomically
from apg_bench.runs.loggers import scalars

log = logging.getLogger(__name__)


class WeightsAndBiases:
    """A row's step is its index. Online, the server says how many it has; offline, a file does."""

    def __init__(self, folder: Path, history: list[Row], config: Config) -> None:
        self.folder, self.index, self.sent = folder / "wandb", 0, 0
        self.folder.mkdir(exist_ok=True)
        # Extending a completed run drops its final row, whose step W&B has used.
        ends = [each.updates for each in config.extensions or ()]
        self._spent_steps = {end for end in ends if end == config.budget_at(end - 1).updates}
        self.run = self._start(folder, config)
        for row in history:
            self.write(row)

    def write(self, row: Row) -> None:
        passed = {update for update in self._spent_steps if update < row["update"]}
        index, self._spent_steps = self.index + len(passed), self._spent_steps - passed
        self.index = index + 1
        if self.run is None or index < self.sent:
            return
        values = dict(scalars(row))
        if row["kind"] == "eval":
            values |= {f"by_grad_steps/{name}": value for name, value in values.items()}
        try:
            self.run.log({axis: row[axis] for axis in AXES} | values, step=index, commit=True)
        except Exception as error:
            log.warning("W&B stopped taking metrics (%s); they are still in metrics.jsonl.", error)
            self.close(failed=True)

    def close(self, failed: bool) -> None:
        run, self.run = self.run, None
        if run is None:
            return
        try:
            offline = run.offline
            run.finish(exit_code=int(failed))
            if offline:
                write_atomically(self.folder / "rows", str(max(self.sent, self.index)).encode())
        except Exception as error:
            log.warning("W&B did not finish (%s); `wandb sync` can upload %s later.", error, self.folder)

    def _start(self, folder: Path, config: Config) -> Any:
        if not (self.folder / "id").exists():
            write_atomically(self.folder / "id", secrets.token_hex(8).encode())
        keys, variable, sweep, seconds = config.logger, os.environ.get, sweep_of(folder), config.logger.timeout_seconds
        options = {
            "id": (self.folder / "id").read_text(),
            "dir": folder,
            "name": keys.run_name or variable("WANDB_NAME") or folder.name,
            "group": keys.group or variable("WANDB_RUN_GROUP") or (sweep and _group(sweep)),
            "project": keys.project or variable("WANDB_PROJECT") or "apg-bench",
            "entity": keys.entity or variable("WANDB_ENTITY"),
            "notes": keys.notes or variable("WANDB_NOTES"),
            "tags": [tag for tag in variable("WANDB_TAGS", "").split(",") if tag] if keys.tags is None else keys.tags,
            "config": {key: value for key, value in config.to_dict().items() if key != "code_dirs"},
            "reinit": "create_new",
            "settings": wandb.Settings(
                init_timeout=seconds, finish_timeout=seconds, login_timeout=1, silent=True, console="off"
            ),
        }
        for mode in self._modes(config):
            try:
                # Offline, the flag is stored in the run's file. Without it, each part would sync as a new run.
                run = wandb.init(mode=mode, resume="allow", **options)
            except Exception as error:
                log.warning("W&B could not start %s: %s", mode, str(error).partition("\n")[0])
                wandb.teardown()  # Or its service would go on holding the run's id.
                continue
            run.define_metric("train/*", step_metric="env_steps")
            run.define_metric("eval/*", step_metric="env_steps")
            run.define_metric("by_grad_steps/*", step_metric="grad_steps")
            counted = self.folder / "rows"
            self.sent = run.step if mode == "online" else int(counted.read_text()) if counted.exists() else 0
            if mode == "offline":
                log.info("W&B is offline; upload later with: wandb sync %s/offline-run-*", self.folder)
            return run
        return None

    @staticmethod
    def _modes(config: Config) -> list[str]:
        settings = wandb.setup().settings
        if settings.mode == "disabled":
            return []
        if config.logger.mode == "offline" or settings.mode != "online":
            return ["offline"]
        if not wandb.login(prompt=False, verify=False):
            log.warning("W&B has no login (run `wandb login`).")
            return ["offline"]
        return ["online", "offline"]


def _group(sweep: Path) -> str:
    """The sweep's folder name, and a hash of its path in case another sweep has that name."""
    return f"{sweep.name[:100]}-{hashlib.sha256(bytes(sweep)).hexdigest()[:6]}"

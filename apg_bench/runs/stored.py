"""A trained policy, opened from its run directory."""

import logging
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from apg_bench.agent.policy import GreedyPolicy, Policy, PolicyWithHistory, StandalonePolicy
from apg_bench.agent.user_network import UserNetwork
from apg_bench.algos.state import CPU, new_policy
from apg_bench.config import components
from apg_bench.config.composer import with_overrides
from apg_bench.config.machine import check_runnable
from apg_bench.engines.autograd import TorchEngine
from apg_bench.engines.base import Engine
from apg_bench.errors import UserError
from apg_bench.runs import checkpoints, code
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.learner import engine_for
from apg_bench.tasks.history import with_history

log = logging.getLogger(__name__)
OVERRIDABLE = ("env.", "eval.", "engine=", "device=", "dtype=", "threads=", "code_dirs=")


class StoredRun:
    """It opens on the CPU unless `device` is overridden, wherever it was trained."""

    def __init__(self, path: str | Path, overrides: Sequence[str] = ()) -> None:
        self.directory = RunDirectory.existing(path)
        for override in overrides:
            if not override.lstrip("+").startswith(OVERRIDABLE):
                raise UserError(f"{override}: a stored policy takes env.*, eval.*, engine, device, dtype and threads")
        stored = {**self.directory.config(), "device": "cpu", "launcher": {"name": "basic"}, "init_from": None}
        if overrides:  # The training budget must not refuse a longer horizon.
            stored["total_steps"] = 2**62
        self.config = with_overrides(stored, overrides)
        if changed := code.changed_files(self.directory, self.config.to_dict()):
            log.warning("Warning: %s.", code.describe_change(self.directory, changed))
        self.task = with_history(components.build(self.config.env, "env"), self.config.obs_history)
        for text in getattr(self.task, "misreadings", ()):
            log.warning("Warning: %s", text)
        self.saved_state = checkpoints.load_latest(self.directory.path)["state"]
        if unfinished := self.directory.describe_unfinished(self.saved_state["counters"]["env_steps"]):
            log.warning("Warning: %s %s.", self.directory.path, unfinished)

    @cached_property
    def engine(self) -> Engine:
        check_runnable(self.config)
        return engine_for(self.config)

    @cached_property
    def policy(self) -> Policy:
        """On the engine's device."""
        return self._load().to(self.engine.device)

    def greedy_policy(self) -> GreedyPolicy:
        """On the CPU, with actions in the env's own bounds."""
        policy = self._load().requires_grad_(False)
        if isinstance(policy.actor, UserNetwork):
            policy.actor.freeze()
        task = self.task
        fitting = task.action_map() if hasattr(task, "action_map") else [[1], [0], [-1], [1]]
        kinds = (False, False) if task.differentiable else (task.whole_numbers, not task.action_space.shape)
        greedy = GreedyPolicy(policy, torch.tensor(np.array(fitting), dtype=policy.actor.weights.dtype), *kinds)
        greedy.ignores_extra_obs = getattr(task, "ignores_extra_obs", False)
        return greedy.eval()

    def standalone_policy(self) -> StandalonePolicy:
        """The greedy policy, on the task's own observations."""
        greedy, length = self.greedy_policy(), self.config.obs_history or 1
        return greedy if length == 1 else PolicyWithHistory(greedy, self.task.seen, length).eval()

    def to_watch(self) -> tuple[Engine, Policy]:
        """A task that trains on a cheaper model than its file's is shown in MuJoCo, with all of the file's contacts."""
        if not getattr(self.task, "has_cheaper_model", False):
            return self.engine, self.policy
        return TorchEngine(self.task.as_in_file(simulator="mujoco"), CPU), self._load().float()

    def _load(self) -> Policy:
        policy = new_policy(self.config, self.task)
        try:
            policy.load_state_dict(self.saved_state["policy"])
        except RuntimeError:
            raise UserError(f"the policy in {self.directory.path} does not fit this env's spaces") from None
        return policy

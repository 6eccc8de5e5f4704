"""The compiled step against PyTorch's, now and then during training: a policy reaches states that no sample had."""

import functools
import time

import torch

from apg_bench.agent.policy import Policy
from apg_bench.compiler.compiled import apply, disagreement_on, untrue
from apg_bench.compiler.cpu import LARGE
from apg_bench.engines.base import Engine, Trajectory
from apg_bench.engines.programs import SAMPLE_ENVS, Stepping
from apg_bench.tasks.base import offered_in_warp

TIMES = 20  # The most comparisons in a run.
TIME_SHARE = 0.015  # The most of the run's time that they may take.
START_SECONDS = 2.0  # A run's start-up time, which counts towards that.
SMALL_ROWS = 256  # The states that a small step is compared on. PyTorch takes no longer over these than over a few.


class Recheck:
    def __init__(self, engine: Engine, updates: int, gradients: bool) -> None:
        self._engine, self._updates, self._gradients = engine, updates, gradients
        programs = getattr(engine, "programs", None)
        self._step = programs.step if programs and not offered_in_warp(engine.task) else None
        self._cost = self._step.comparison_seconds if self._step else 0.0
        self._began, self._spent = time.perf_counter(), 0.0

    def is_due(self, update: int) -> bool:
        if not self._step or update * TIMES // self._updates == (update - 1) * TIMES // self._updates:
            return False
        seconds = time.perf_counter() - self._began + START_SECONDS * update / self._updates
        return self._spent + self._cost <= TIME_SHARE * seconds

    def problem(self, trajectory: Trajectory, policy: Policy) -> str | None:
        """How the step differs on a sample of this rollout's states, as a phrase that follows "it"."""
        if self._step is None or trajectory.states is None:
            return None
        began, generator, program = time.perf_counter(), torch.Generator().manual_seed(0), self._step.program
        count = SAMPLE_ENVS if program.operations > LARGE else SMALL_ROWS
        rows = torch.randint(trajectory.rewards.numel(), (count,), generator=generator).to(self._engine.device)
        states, drawn = (each.flatten(0, 1)[rows].cpu() for each in (trajectory.states, trajectory.actions))
        noise = torch.randn(count, self._engine.task.noise_dim, generator=generator)
        runner = getattr(self._engine, "runners", [self._step])[0]
        with torch.random.fork_rng(devices=[]):
            inputs = [states, policy.squashed(drawn), noise]
            if found := disagreement_on(runner, inputs, self._gradients):
                usual = Stepping(self._engine.task).samples(functools.partial(apply, self._step))
                found = disagreement_on(runner, inputs, self._gradients, usual)
        self._cost = time.perf_counter() - began
        self._spent += self._cost
        return found and str(untrue(program, found))

"""The torch engine's loop, with the task's step and its reverse pass as one kernel each."""

import functools
from typing import Any

import torch
from torch import Tensor

from apg_bench.compiler.compiled import _disagreement_on, apply, apply_joined
from apg_bench.engines.autograd import TorchEngine, Transition
from apg_bench.engines.programs import Stepping, TaskPrograms, programs_of
from apg_bench.tasks.base import Task


class CompiledEngine(TorchEngine):
    name = "compiled"

    def __init__(self, task: Task, device: torch.device, programs: TaskPrograms | None = None) -> None:
        super().__init__(task, device)
        self.programs = programs or programs_of(task)
        self.runners: list[Any] = [self.programs.step, self.programs.observe]
        if device.type != "cpu":
            from apg_bench.compiler.cuda import CudaProgram  # It imports Warp.

            self.runners = [CudaProgram(runner.program, device) for runner in self.runners]

    def _problem_on_device(self, gradients: bool) -> str | None:
        """How its kernels differ from PyTorch, or why they cannot run."""
        for native in self.programs.step.program.natives:
            if native.needs_cpu:
                return native.needs_cpu
        stepping = Stepping(self.task)
        with torch.random.fork_rng(devices=[]):
            inputs = stepping.samples(functools.partial(apply, self.programs.step))
            try:
                found = _disagreement_on(self.runners[0], inputs, gradients)
                found = found or _disagreement_on(self.runners[1], inputs[:1], False)
            except Exception as error:  # A driver, NVRTC and Warp each have errors of their own.
                return f"cannot be launched: {type(error).__name__}: {str(error).strip()[:300]}"
        return found and f"gives {found} than PyTorch"

    def observe(self, state: Tensor) -> Tensor:
        """Only of states that have no gradient: `step` gives the others' observations."""
        return self.runners[1].forward(state)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Transition:
        after, obs, reward, rest = apply_joined(self.runners[0], state, action, noise)
        success, failure, *metrics = rest.unbind(1)
        named = dict(zip(self.programs.metrics, metrics, strict=True))
        failed = failure.bool() if self.programs.can_fail else None
        return Transition(after, obs, reward, success.bool(), failed, named)

"""A task's step and observation as compiled programs, from its PyTorch or from its Warp."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.compiler.compiled import apply, compile_function
from apg_bench.compiler.cpu import LARGE, CpuProgram
from apg_bench.compiler.program import Function
from apg_bench.config.shared_task import once_for
from apg_bench.engines.autograd import transition
from apg_bench.tasks.base import Step, Task, expect_shape, offered_in_warp
from apg_bench.tasks.gradient_check import Finding, check_gradient

SAMPLE_ENVS = 48  # The inputs on which a compiled step is checked: so many envs,
SAMPLE_STEPS = 24  # each after up to so many random actions.


@dataclass
class TaskPrograms:
    """step: (state, action, noise) -> state, observation, reward, success, end, and each metric.

    `end` is 1 for a failure, -1 for a truncation, and 0 otherwise.
    """

    step: CpuProgram
    observe: CpuProgram
    can_fail: bool = False
    metrics: tuple[str, ...] = ()
    can_truncate: bool = False

    @property
    def step_cost(self) -> int:
        """Roughly, in steps of a small task."""
        return 1 + self.step.program.operations // 1000

    @property
    def needs_cpu(self) -> str | None:
        """Why a GPU cannot run it, if so, as a phrase that follows "the compiled step"."""
        return next((native.needs_cpu for native in self.step.program.natives if native.needs_cpu), None)


def programs_of(task: Task, gradients: bool = True) -> TaskPrograms:
    """Raises UntraceableError if the task is in PyTorch and does not compile."""
    return once_for(task, ("programs", gradients), lambda: _compiled(task, gradients))


def gradient_finding(task: Task, programs: TaskPrograms | None) -> Finding | None:
    """`check_gradient`, on the compiled step if that is quicker. Only the task's own code shows a finding's cause."""

    def find() -> Finding | None:
        finding = check_gradient(quick := quick_copy(task, programs) if programs else task)
        return check_gradient(task) if finding and quick is not task else finding

    return once_for(task, "gradient", find)


def _compiled(task: Task, gradients: bool) -> TaskPrograms:
    stepping = Stepping(task)
    if offered_in_warp(task):
        from apg_bench.engines.warp_programs import warp_programs  # Importing Warp takes a second.

        return TaskPrograms(*warp_programs(task, stepping.step, stepping.observe))
    with torch.random.fork_rng(devices=[]):
        step = compile_function(stepping.step, stepping.samples, f"the step of {type(task).__name__}", gradients)
        observe = compile_function(stepping.observe, lambda _: stepping.visited[:1], None)
    return TaskPrograms(step, observe, stepping.can_fail, stepping.metrics, stepping.can_truncate)


def quick_copy(task: Task, programs: TaskPrograms) -> Task:
    """For checks that take many steps: a large task on its compiled step, which is known to agree with PyTorch's."""

    def step(state: Tensor, action: Tensor, noise: Tensor | None = None) -> Step:
        noise = state[:, :0] if noise is None else noise
        after, _, reward, success, end, *_ = apply(programs.step, state, action, noise)
        return Step(after, reward[:, 0], success[:, 0].bool(), end[:, 0] > 0, truncated=end[:, 0] < 0)

    if programs.step.program.operations <= LARGE:
        return task
    quick = copy.copy(task)
    vars(quick).update(step=step, supports_float64=False)
    return quick


class Stepping:
    """The two functions to compile, and inputs to try them on. Running `step` sets `can_fail` and the like."""

    def __init__(self, task: Task) -> None:
        self.task, self.can_fail, self.can_truncate, self.metrics = task, False, False, tuple[str, ...]()
        self.step = Function(self._step, (task.state_dim, task.action_dim, task.noise_dim), (2, 3))
        self.observe = Function(lambda state: [task.observe(state)], (task.state_dim,), (0, 0))
        self.visited: list[Tensor] = []

    def samples(
        self, step: Callable[..., Sequence[Tensor]] | None, envs: int = SAMPLE_ENVS, steps: int = SAMPLE_STEPS
    ) -> list[Tensor]:
        """Start states; or, given a step, states that random actions reach, each env's at another time."""
        task, generator = self.task, torch.Generator().manual_seed(0)
        state = task.reset(envs, generator).to("cpu", torch.float32)
        expect_shape(task, "reset()'s state", state, (envs, task.state_dim))
        waits = torch.arange(envs)[:, None] % min(steps, task.horizon)
        for time in range(int(waits.max()) + 1 if step else 1):
            action, noise = (torch.randn(envs, size, generator=generator) for size in self.step.inputs[1:])
            if step:
                after = step(state, 0.6 * action, noise)[0]
                state = torch.where((time < waits) & after.isfinite().all(1, keepdim=True), after, state)
        self.visited = [state, 0.6 * action, noise]
        return self.visited

    def _step(self, state: Tensor, action: Tensor, noise: Tensor) -> list[Tensor]:
        step = transition(self.task, state, action, noise)
        expect_shape(self.task, "observe()'s observation", step.obs, (len(state), self.task.obs_dim))
        self.can_fail, self.can_truncate = step.failure is not None, step.truncated is not None
        self.metrics = tuple(step.metrics)
        end = torch.zeros_like(step.success) if step.failure is None else step.failure
        if step.truncated is not None:
            end = torch.where(end, 1.0, -step.truncated.float())
        return [step.state, step.obs, step.reward, step.success, end, *step.metrics.values()]

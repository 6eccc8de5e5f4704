"""The torch engine's loop, with the task's step and its reverse pass as one kernel each."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.agent.network import Network
from apg_bench.agent.policy import Policy, copy_on_cpu
from apg_bench.compiler import driver
from apg_bench.compiler.compiled import apply, apply_joined, disagreement_on
from apg_bench.compiler.cuda import CudaProgram
from apg_bench.engines.autograd import TorchEngine, Transition
from apg_bench.engines.base import MIN_START_POOL, STEPS_A_START, Envs, Episodes, Trajectory
from apg_bench.engines.devices import CPU
from apg_bench.engines.graphs import Graphs, on_host
from apg_bench.engines.objective import Objective
from apg_bench.engines.programs import Stepping, TaskPrograms, programs_of
from apg_bench.tasks.base import Task

TAPE_SHARE = 0.3  # Of a GPU's memory. With a larger tape, the reverse pass repeats the forward one instead.
MOST_CPU_EPISODES = 256  # One core plays so many sooner than a GPU, whose step takes as long for one env as for all.
CURRICULUM_LAG = 0.5  # Episodes, after which a large batch's start states follow the curriculum.


class CompiledEngine(TorchEngine):
    name = "compiled"

    def __init__(self, task: Task, device: torch.device, programs: TaskPrograms | None = None) -> None:
        super().__init__(task, device)
        self.programs = programs or programs_of(task)
        self.runners: list[Any] = [self.programs.step, self.programs.observe]
        if device.type != "cpu":
            self.runners = [CudaProgram(runner.program, device) for runner in self.runners]
            self.graphs = Graphs(device, self.warnings)
        self._resets: tuple[Tensor | None, float] = None, 0  # The last rollout's `envs.used`, and its sum.

    def restock(self, envs: Envs, steps: int, generator: torch.Generator) -> None:
        """The CPU draws the start states, and would keep a GPU waiting for one for each step of thousands of envs.

        So those get a short queue, which is drawn anew when the average env has used its share.
        """
        num_envs, rows = len(envs.state), -(-steps // min(STEPS_A_START, self.task.horizon))
        if self.device.type == "cpu" or steps * num_envs <= MIN_START_POOL:
            return super().restock(envs, steps, generator)
        resets = self._resets[1] if self._resets[0] is envs.used else int(envs.used.sum())
        if resets < num_envs * (CURRICULUM_LAG if self.curriculum else len(envs.starts) - rows):
            envs.starts = envs.starts.roll(1, 1)  # An env that has run out would otherwise repeat a hopeless start.
            return
        self._renew_starts(envs, rows if self.curriculum else 2 * rows, generator)

    def rollout(
        self,
        policy: Policy,
        envs: Envs,
        noise: Tensor,
        *,
        differentiable: bool = False,
        seg: int | None = None,
        terminate: bool = True,
        reward_weights: Tensor | None = None,
        objective: Objective | None = None,
        adjoint_clip: float | None = None,
    ) -> Trajectory:
        if self.device.type != "cpu":
            tape_bytes = 4 * self.programs.step.program.tape_size * len(noise) * len(envs.state)
            self.runners[0].keeps_tape = tape_bytes < TAPE_SHARE * driver.memory_of(self.device)
        # Only training repeats a rollout often enough for a CUDA graph, and a replay's results carry no gradients.
        if self.device.type == "cpu" or noise is not self.last_noise or (differentiable and not objective):
            how: dict[str, Any] = {"seg": seg, "terminate": terminate, "adjoint_clip": adjoint_clip}
            return super().rollout(policy, envs, noise, differentiable=differentiable, objective=objective, **how)
        scaling = {name: policy.normalizer.tensors[name] for name in ("shift", "scale")}
        with torch.set_grad_enabled(objective is not None):
            trajectory, (envs.state, envs.age, envs.used), totals = self.graphs.run(
                self._recordable_rollout, scaling, policy, envs, noise, seg or len(noise), terminate, objective
            )
        trajectory.loss, (total, blow_ups, most_used, resets) = on_host((trajectory.loss, totals))
        trajectory.finite, trajectory.blow_ups = math.isfinite(total), int(blow_ups)
        self._spare_starts = envs.starts, len(envs.starts) - int(most_used)
        self._resets = envs.used, resets
        return trajectory

    def _recordable_rollout(self, scaling: dict[str, Tensor], policy: Policy, envs: Envs, *rest: Any) -> tuple:
        """Also returns the envs' new state, and the totals that the host would otherwise read one by one.

        The normaliser replaces its tensors at each update, so they come as inputs.
        """
        own = dict(policy.normalizer.tensors)
        policy.normalizer.replace(**scaling)
        try:
            trajectory = self._rollout(policy, envs, *rest)
        finally:
            policy.normalizer.replace(**own)
        blow_ups = trajectory.metrics["blow_ups"].ne(0).sum() if "blow_ups" in trajectory.metrics else 0
        totals = trajectory.rewards.sum() + trajectory.next_obs.sum(), blow_ups, envs.used.max(), envs.used.sum()
        return trajectory, (envs.state, envs.age, envs.used), totals

    def play(self, policy: Policy, count: int, generator: torch.Generator) -> Episodes:
        is_built_in = type(getattr(policy, "actor", None)) is Network  # A user's module may need its device.
        if self.device.type == "cpu" or count > MOST_CPU_EPISODES or not is_built_in:
            return super().play(policy, count, generator)
        return CompiledEngine(self.task, CPU, self.programs).play(copy_on_cpu(policy), count, generator)

    def problem_on_device(self, gradients: bool) -> str | None:
        """How its kernels differ from the CPU's, which agree with PyTorch, or why they cannot run."""
        if self.programs.needs_cpu:
            return self.programs.needs_cpu
        stepping = Stepping(self.task)
        with torch.random.fork_rng(devices=[]):
            inputs = stepping.samples(functools.partial(apply, self.programs.step))
            try:
                with doing("Compiling for the GPU"):
                    self.runners[0].load("forward", *["backward"] * gradients)
                found = disagreement_on(self.runners[0], inputs, gradients, reference=self.programs.step)
                found = found or disagreement_on(self.runners[1], inputs[:1], False)
            except Exception as error:  # The driver and NVRTC each have errors of their own.
                return f"cannot be launched: {type(error).__name__}: {str(error).strip()[:300]}"
        return found and f"gives {found} than on the CPU"

    def observe(self, state: Tensor) -> Tensor:
        """Only of states that have no gradient: `step` gives the others' observations."""
        return self.runners[1].forward(state)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Transition:
        after, obs, reward, rest = apply_joined(self.runners[0], state, action, noise)
        success, end, *metrics = rest.unbind(1)
        named = dict(zip(self.programs.metrics, metrics, strict=True))
        failed, truncated = end > 0 if self.programs.can_fail else None, end < 0 if self.programs.can_truncate else None
        return Transition(after, obs, reward, success.bool(), failed, named, truncated)

"""Before training: does a task's gradient agree with finite differences over a few steps?"""

import time
import traceback
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.compiler.program import custom_functions, innermost_line
from apg_bench.errors import UserError
from apg_bench.tasks.base import Task, expect_shape, outcome_of
from apg_bench.tasks.cuts import Cuts, OtherCutsError

ENVS = 128
MAX_STEPS = 8  # The gradient is checked over at most so many steps.
WANDERING_STEPS = 30  # Half of the envs first take up to so many, to get away from their start states.
PASS_SECONDS = 0.08  # A slow task gets fewer steps.
# Two step sizes, and the relative error that is still rounding.
ACCURACY = {torch.float32: (2e-2, 5e-3, 3e-2), torch.float64: (1e-5, 2.5e-6, 1e-3)}
WRONG_SHARE = 0.05  # Of the envs. A kink or a jump spoils fewer.
ON_PURPOSE = "If it differs on purpose, as under gradient damping, set `surrogate_gradient = True` in the task's class."


@dataclass(frozen=True)
class Finding:
    text: str
    is_wrong: bool  # A wrong derivative, and not one that was cut, perhaps on purpose.


def check_gradient(task: Task) -> Finding | None:
    """It uses none of the run's random numbers."""
    with torch.random.fork_rng(devices=[]), doing("Checking the task's gradient by finite differences") as activity:
        try:
            probe = _Probe(task, torch.float64 if task.supports_float64 else torch.float32)
        except (RuntimeError, TypeError):  # A task may well have float32 written into it.
            probe = _Probe(task, torch.float32)
        activity.note = lambda: f"{probe.passes} passes so far"
        try:
            return probe.finding()
        except OtherCutsError:  # Finite differences cannot tell a cut from a wrong derivative then.
            return None


class _Probe:
    """Each env's summed rewards and observations, as a function of its actions [time, env, action]."""

    def __init__(self, task: Task, dtype: torch.dtype) -> None:
        self.task, self.dtype, self.generator = task, dtype, torch.Generator().manual_seed(0)
        self.passes = 0
        self.starts = task.reset(ENVS, self.generator).to(dtype)
        self.obs_weights, self.noise = self._normal(task.obs_dim), self._normal(MAX_STEPS, ENVS, task.noise_dim)
        self.actions = 0.8 * self._normal(MAX_STEPS, ENVS, task.action_dim).tanh()
        self._sums(self.actions[:1])  # Whatever it compiles is not to be timed.
        began = time.perf_counter()
        self._sums(self.actions[:1])
        affordable = int(PASS_SECONDS / (time.perf_counter() - began))
        self._wander(min(WANDERING_STEPS, task.horizon // 2, affordable))
        self.actions = self.actions[: max(2, min(MAX_STEPS, affordable))]
        self.direction = self._normal(*self.actions.shape).tanh()

    def finding(self) -> Finding | None:
        actions, name = self.actions.clone().requires_grad_(), type(self.task).__name__
        cuts = Cuts()
        sums = self._sums(actions, cuts)
        gradients = [_gradient(part.sum(), actions) for part in sums]
        slopes = torch.stack([(gradient * self.direction).sum((0, 2)) for gradient in gradients])
        cause = f"{', '.join(list(cuts.places)[:3])}" if cuts.places else ".detach(), .data, .item() or NumPy"

        if self.task.surrogate_gradient or (mismatch := self._mismatch(slopes)) is None:
            if gradients[0].any() or (sums[0].requires_grad and not cuts.places):
                return None
            text = f"The reward of {name} has no gradient in the actions, so there is nothing to follow."
            return Finding(text, False)
        adjoints = custom_functions(sums)
        if adjoints and (not cuts.places or self._mismatch(slopes, frozen=cuts)):
            if adjoints == {"_Taped"}:
                cause = (
                    "Warp's adjoint of a loop whose bound is known only at run time, or is above 16; "
                    "give each loop a small constant bound, as in range(4)."
                )
            else:
                cause = f"the backward() of {', '.join(sorted(adjoints - {'_Taped'}))}. {ON_PURPOSE}"
            return Finding(f"The gradient of {name} is wrong: {mismatch}. The likely cause is {cause}", True)
        if cuts.hook_places:
            hook = next(iter(cuts.hook_places))
            return Finding(f"{name} changes its gradient by {hook}: {mismatch}. {ON_PURPOSE}", False)
        return Finding(f"{name} cuts all or part of its gradient, probably by {cause}: {mismatch}.", False)

    def _mismatch(self, slopes: Tensor, frozen: Cuts | None = None) -> str | None:
        """Only differences that agree at two step sizes, and on both sides, count: a kink spoils that agreement."""
        long, short, tolerance = ACCURACY[self.dtype]

        def at(step: float) -> Tensor:
            actions = (self.actions + step * self.direction).requires_grad_(frozen is not None)
            return torch.stack(self._sums(actions, frozen and Cuts(frozen))).detach()

        centre, high, low = at(0), at(short), at(-short)
        coarse, fine = (at(long) - at(-long)) / (2 * long), (high - low) / (2 * short)
        # The task may round to float32 inside, whatever it is given; then its differences never settle.
        rounding = 20 * torch.finfo(self.dtype).eps * (centre.abs() + 1) / short
        slack = tolerance * torch.maximum(fine.abs(), slopes.abs()) + rounding
        settled = ((coarse - fine).abs() < slack / 3) & ((high + low - 2 * centre).abs() / short < 2 * slack)
        wrong = settled & ((slopes - fine).abs() > slack)
        if self.dtype == torch.float64:
            wrong &= (fine != 0) | (centre != centre.float())  # float32 inside hides so short a step.
        for output, name in enumerate(("rewards", "observations")):
            if wrong[output].sum() > WRONG_SHARE * ENVS:
                env = int(wrong[output].nonzero()[0])
                return (
                    f"over {len(self.actions)} steps the slope of the {name} is {slopes[output, env]:.4g}, where "
                    f"finite differences give {fine[output, env]:.4g} ({wrong[output].sum()} of {ENVS} envs disagree)"
                )
        return None

    def _sums(self, actions: Tensor, watcher: Cuts | None = None) -> tuple[Tensor, Tensor]:
        state, rewards, seen = self.starts.clone(), [], []
        torch.manual_seed(0)  # A task that draws from the global generator gets the same draws each time.
        for action, noise in zip(actions.clone().unbind(), self.noise, strict=False):
            with watcher or nullcontext():
                outcome = outcome_of(self.task, state, action.clone(), noise)
                obs = self.task.observe(outcome.state)
            expect_shape(self.task, "observe()'s observation", obs, (ENVS, self.task.obs_dim))
            state = outcome.state.clone()
            rewards.append(outcome.reward.to(self.dtype))
            seen.append(obs.to(self.dtype) @ self.obs_weights)
        self.passes += 1
        return torch.stack(rewards).sum(0), torch.stack(seen).sum(0)

    def _wander(self, steps: int) -> None:
        """Take half of the envs further into their episodes, where the contacts are."""
        state, action = self.starts.clone(), self.actions[0]
        for time_step in range(steps):
            state = outcome_of(self.task, state.clone(), action.clone(), self.noise[time_step % MAX_STEPS]).state
        self.starts[::2] = state.detach()[::2].to(self.dtype)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.dtype)


def _gradient(total: Tensor, actions: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(actions)
    try:
        return torch.autograd.grad(total, actions, retain_graph=True, materialize_grads=True)[0]
    except RuntimeError as error:
        place = innermost_line(traceback.extract_tb(error.__traceback__))
        raise UserError(f"the task's gradient fails{f' at {place}' if place else ''}: {error}") from error

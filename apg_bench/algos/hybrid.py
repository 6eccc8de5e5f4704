"""PPO's epochs, on a mix of the score-function gradient and the analytic one.

One backward pass through the simulator gives the lambda-return's gradient in every action. The epochs then reuse these
action gradients as PPO reuses its advantages. Both estimate the same gradient, so they can be mixed by their errors.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from apg_bench.algos.actor_critic import SQUASHED_BOUND as SQUASHED_BOUND
from apg_bench.algos.actor_critic import ActorCritic, beyond_bounds
from apg_bench.algos.base import Context, Update
from apg_bench.algos.gae import estimate
from apg_bench.algos.minibatch import descend
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Fraction, NonNegative, Positive
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.engines.base import Trajectory
from apg_bench.engines.graphs import on_host
from apg_bench.engines.objective import Objective
from apg_bench.updates.batches import ActorBatch, ValueBatch

SMOOTHING = 0.9  # The decay of the running sums of errors, at each update.
SIGNIFICANCE = 2.0  # The analytic gradient's error counts as proven beyond so many standard errors.


@dataclass(frozen=True, kw_only=True)
class Hybrid(ActorCritic):
    gae_lambda: Fraction  # Of the advantages and the critic's targets.
    analytic_lambda: Fraction  # Of the return that gives the action gradients.
    critic_slopes: bool  # Whether that return bootstraps from the critic, or only decays.
    analytic_weight: Literal["auto"] | Fraction  # 0 is PPO's gradient alone, and 1 the analytic one alone.
    bound_weight: NonNegative
    value_weight: Positive

    differentiates: ClassVar[bool] = True
    unused_keys: ClassVar[tuple[str, ...]] = UNUSED_KEYS["Hybrid"]

    def update(self, state: TrainState, context: Context) -> Update:
        trajectory = context.collect(state, objective=self.objective(state, context))
        if not trajectory.is_finite():
            return Update(trajectory, {}, finite=False)

        value, actor = self.batches(trajectory, state, context)
        assert actor.analytic
        if self.analytic_weight == "auto":
            actor.analytic.weight = measured_weight(value.inputs, actor, state, context)
        else:
            actor.analytic.weight = self.analytic_weight
        order = self.minibatch_order(len(value.inputs), state)
        metrics = descend(state, context, order, value, replace(actor, advantages=actor.advantages[order]))
        metrics["analytic_weight"] = actor.analytic.weight
        return Update(trajectory, metrics, finite=math.isfinite(metrics["grad_norm"]))

    def objective(self, state: TrainState, context: Context) -> Objective:
        """The action gradients: those of the lambda-return that follows each action."""
        return Objective(
            context.config.gamma,
            critics=((state.critic, state.critic.weights),) if self.critic_slopes else (),
            restarts=True,
            lam=self.analytic_lambda,
            adjoint_clip=context.config.adjoint_clip,
            per_action=True,
        )

    @torch.no_grad()
    def batches(self, trajectory: Trajectory, state: TrainState, context: Context) -> tuple[ValueBatch, ActorBatch]:
        """The advantages [rows] and the action gradients are divided by the same number, so they stay comparable."""
        inputs, values, advantages = estimate(trajectory, trajectory.rewards, state, context, self.gae_lambda)
        unit = advantages.std().double() + 1e-8
        # The critic's gradient is clipped together with the actor's, so it must not grow with the rewards' scale.
        value_weight = self.value_weight / (values.var().double() + unit**2) ** 0.5

        batch = self.actor_batch(trajectory, inputs, advantages, unit, state, context)
        assert batch.analytic
        batch.analytic.action_gradients -= self.bound_weight * beyond_bounds(batch.actions, state.policy)
        return ValueBatch(inputs, advantages + values, values, weight=value_weight), batch


class _Errors(NamedTuple):
    """Running sums that decay by SMOOTHING. s is the score function's gradient, a the analytic one, and g
    the true one. An update's terms are divided by |s - a|^2 + |noise|, so each counts alike, however large they are."""

    updates: float = 0.0
    # (a - g) . (a - s) = |s - a|^2 - noise, where noise = (s1 - s2) . ((s1 - a1) - (s2 - a2)) / 4 of the two halves
    analytic_error: float = 0.0
    analytic_error_squared: float = 0.0
    disagreement: float = 0.0  # |s - a|^2
    analytic_size: float = 0.0  # |a|^2


def measured_weight(inputs: Tensor, batch: ActorBatch, state: TrainState, context: Context) -> float:
    """The weight w for which s - w (s - a) is nearest the true gradient, in the mean square.

    The score function's s is unbiased and noisy. The analytic a may be biased, or noisier still. Then
    1 - w = E[(a - g) . (a - s)] / E |s - a|^2 for the true g, and two independent halves of the envs estimate both.
    """
    sums = _Errors(*state.memory.get("gradient_errors", ()))
    if latest := _errors_of(*(half_gradients(inputs, batch, weight, state, context) for weight in (0.0, 1.0))):
        sums = _Errors(*(SMOOTHING * old + new for old, new in zip(sums, latest, strict=True)))
        state.memory["gradient_errors"] = tuple(sums)
    if not sums.updates:
        return 0.0
    mean = _Errors(*(total / sums.updates for total in sums))
    variance = max(mean.analytic_error_squared - mean.analytic_error**2, 0)
    proven = mean.analytic_error - SIGNIFICANCE * math.sqrt(variance / sums.updates)
    # Where s is far longer than a, even a small share of it would drown a. So a larger share needs a proven error.
    harmless = math.sqrt(mean.analytic_size * mean.disagreement)
    return 1 - min(max(min(mean.analytic_error, harmless), proven, 0.0) / mean.disagreement, 1.0)


def _errors_of(score: Tensor, analytic: Tensor) -> _Errors | None:
    """Of one update, from each estimator's gradients [2, weights]."""
    gap = score - analytic
    noise = (score[0] - score[1]).dot(gap[0] - gap[1]) / 4
    noise, disagreement, analytic_size = on_host([noise, *(each.mean(0).square().sum() for each in (gap, analytic))])
    if not math.isfinite(noise + disagreement + analytic_size) or disagreement <= 0:
        return None
    unit = disagreement + abs(noise)
    error = (disagreement - noise) / unit
    return _Errors(1, error, error**2, disagreement / unit, analytic_size / unit)


def half_gradients(inputs: Tensor, batch: ActorBatch, weight: float, state: TrainState, context: Context) -> Tensor:
    """[2, weights]: the actor's gradient under one mixing weight, from each half of the envs."""
    assert batch.analytic
    by_env = torch.arange(len(inputs), device=inputs.device).view(-1, context.config.num_envs).T.flatten()
    halves = by_env[: len(by_env) // 2 * 2].view(2, -1)
    analytic = replace(batch.analytic, weight=weight)
    forced = replace(batch, advantages=batch.advantages[halves], entropy_weight=0.0, analytic=analytic)
    return context.updates.actor_gradients(halves, inputs, (state.policy, context.actor(state), forced))

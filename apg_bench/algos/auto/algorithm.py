"""The actor follows each action's gradient of the lambda-return, through the simulator and then through the critic.

Nothing depends on the rewards' scale. Without action gradients it follows PPO's. docs/auto.md has the equations.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from apg_bench.algos.actor_critic import ActorCritic, beyond_bounds
from apg_bench.algos.auto import estimator, exploration, hidden_state, multi_start, restarts, rewards
from apg_bench.algos.auto.choices import choose, usual_discount
from apg_bench.algos.auto.descent import begin_critic, descend, running_moments
from apg_bench.algos.auto.mirroring import keep_normalizer_symmetric, tie_weights
from apg_bench.algos.auto.state import AutoState, from_earlier_release, own_state
from apg_bench.algos.auto.survey import surveyed
from apg_bench.algos.base import Context, Metrics, Update
from apg_bench.algos.state import TrainState
from apg_bench.config.components import fields_of
from apg_bench.config.fields import Count, Fraction, NonNegative, Positive, check_given
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.engines.base import Trajectory
from apg_bench.engines.graphs import on_host
from apg_bench.engines.objective import Objective
from apg_bench.updates.batches import ActorBatch, ValueBatch


@dataclass(frozen=True, kw_only=True)
class Auto(ActorCritic):
    """conf/algo/auto.yaml explains the keys."""

    slopes: bool
    td_lambda: Fraction
    slope_growth: Positive | None
    restart_share: Fraction
    heats: Count = 1
    adapts_gamma: bool | None = None  # None, in the runs that were stored without it: if gamma is the automatic one.
    score_weight: Literal["auto"] | Fraction = "auto"
    relative_entropy_weight: NonNegative = 0.02
    final_noise: Positive = 0.05
    noise_rate_if_failing: Positive = 5.0
    restarts_if_failing: bool = False
    opening_share: Fraction = 0.25
    held_share: Fraction = 0.25
    bound_weight: NonNegative = 0.02
    power_transform: bool = True
    success_bonus: bool = True
    failure_cost: bool = True
    scales_actions: bool = True
    cuts_runaways: bool = True
    optimizer: Literal["soap", "adam"] = "soap"
    revision: Literal[1, 2] = 2  # 1 marks a run that an earlier method began. It goes on with this one.

    unused_keys: ClassVar[tuple[str, ...]] = UNUSED_KEYS["Auto"]

    @property
    def differentiates(self) -> bool:  # type: ignore[override]
        return self.slopes

    @classmethod
    def with_choices(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        check_given(cls, fields_of(values["algo"]), "algo.")
        return choose(values)

    def describe_choices(self, config: Any) -> list[str]:
        gradients = f"{'with' if self.slopes else 'without'} analytic gradients"
        starts = [f"It starts {self.heats} times, and goes on with the best start."] if self.heats > 1 else []
        return [f"It trains for {config.total_steps:,} steps, {gradients}.", *starts]

    def describe_state(self, state: TrainState) -> list[str]:
        if (own := state.memory.get("auto")) is None:
            return []
        unit = own.action_unit.min().item()
        parts = {
            f"actions scaled by {unit:.2g} or more (algo.scales_actions)": unit < 1,
            "runaway episodes cut short (algo.cuts_runaways)": own.reward_floor is not None,
            "noise that lasts (algo.held_share)": (own.is_sparse or own.awaits_success) and self.held_share,
            "a bonus for a success (algo.success_bonus)": own.success_bonus and self.success_bonus,
            "noise learned fast (algo.noise_rate_if_failing)": own.noise_rate != 1,
            "restarts from stored states (algo.restart_share)": own.archive is not None,
            "no discount, since an observation counts the steps (gamma)": own.has_clock and self.adapts_gamma,
        }
        used = [text for text, is_used in parts.items() if is_used]
        return [f"For this task it uses: {'; '.join(used)}."] if used else []

    def fresh_until(self, config: Any) -> int:
        return self.heats * multi_start.heat_steps(config.task_settings.step_limit) * (self.heats > 1)

    def warnings_before_training(self, context: Context) -> list[str]:
        return hidden_state.warnings(context)

    @torch.no_grad()
    def update(self, state: TrainState, context: Context) -> Update:
        if "auto" not in state.memory and not from_earlier_release(state):
            self._begin(state, context)
        multi_start.next_heat(state, context, self.heats)
        keep_normalizer_symmetric(state, context)
        own, ages, progress = own_state(state), state.envs.age.clone(), _progress(state, context)
        gamma, held_envs = self._discount(own, context), exploration.held_envs(state, self.held_share, progress)
        trajectory = self._collect(state, context, gamma, held_envs)
        if not trajectory.is_finite():
            return Update(trajectory, {}, finite=False)

        learned, bonus = rewards.as_learned(trajectory, own, self.success_bonus)
        if self.failure_cost:
            failed = trajectory.terminated & ~trajectory.success
            cost = rewards.failure_cost(learned.rewards, failed, own, gamma, context.engine.task)
            # At first the noise causes the failures, and their full cost would teach a timid gait.
            learned.rewards = learned.rewards - progress**2 * cost * failed
        if own.value_moments is None and not begin_critic(state, context, learned, gamma):
            restarts.restart_from_novel_states(state, trajectory, ages, self.restart_share)
            return Update(trajectory, {"grad_norm": 0.0}, grad_steps=0)
        inputs, values, advantages = context.updates.estimate(
            state.critic, state.policy.normalizer, learned, learned.rewards, gamma, self.td_lambda
        )
        batch = self.actor_batch(trajectory, inputs, advantages, _or_one(advantages.std()), state, context)
        # SOAP normalises its steps, so with no advantages the entropy's small gradient would get a full one.
        batch.entropy_weight = self.entropy_weight * advantages.any()
        metrics, growth = self._correct(batch, inputs, state, held_envs) if self.slopes else ({}, math.nan)
        returns, order = values + advantages, self.minibatch_order(len(inputs), state)
        moments, value = running_moments(own, returns), ValueBatch(inputs, returns, values)
        metrics |= descend(state, context, order, value, moments[1:], batch, self.optimizer == "soap")
        metrics["action_std"] = exploration.limit_noise(state, context, 1 + (self.final_noise - 1) * progress)
        if own.is_searching:
            restarts.restart_from_novel_states(state, trajectory, ages, self.restart_share)
        elif own.uses_archive:
            restarts.restart_from_surprises(state, trajectory, ages, returns, advantages, self.restart_share)
        if trajectory.states is not None and not own.has_clock:
            restarts.restart_from_starts(state, self.opening_share, self.rollout_steps, context.engine.task.step_limit)

        # What steers the next update is read from the device all at once.
        found = metrics, moments, bonus, growth, rewards.statistics(trajectory.rewards, own)
        metrics, own.value_moments, bonus, growth, statistics = on_host(found)
        own.success_bonus = None if math.isnan(bonus) else bonus
        rewards.steer(own, statistics, progress if self.power_transform else 1.0, context.engine.task.step_limit)
        if self.slope_growth:
            estimator.steer_lambda(own, growth / self.slope_growth)
        metrics |= {"reward_power": own.reward_power} | (
            {"analytic_lambda": own.analytic_lambda} if self.slopes else {}
        )
        return Update(trajectory, metrics, finite=math.isfinite(metrics["grad_norm"]))

    def _collect(self, state: TrainState, context: Context, gamma: float, held_envs: int) -> Trajectory:
        """Success does not end these episodes. If it did, hovering beside the goal could pay more than reaching it."""
        own = own_state(state)
        objective = Objective(
            gamma,
            critics=((state.critic, state.critic.weights),),
            restarts=True,
            lam=own.analytic_lambda,
            per_action=True,
            root=rewards.transform_of(own),
            bootstraps_time_limit=not own.has_clock,
        )
        state.envs.reward_floor = own.reward_floor
        shape_noise = functools.partial(exploration.hold_noise, own, held_envs) if held_envs else None
        with torch.enable_grad():
            return context.collect(state, shape_noise, terminate=False, objective=objective if self.slopes else None)

    def _correct(self, batch: ActorBatch, inputs: Tensor, state: TrainState, held_envs: int) -> tuple[Metrics, Tensor]:
        """Mixes the score function's estimate into the batch's action gradients. Also returns their growth."""
        assert batch.analytic
        own, analytic, envs = own_state(state), batch.analytic, len(state.envs.age)
        # Both are gradients in the action's noise, which counts in deviations.
        gradients, scores = analytic.action_gradients * analytic.stds, batch.advantages[:, None] * analytic.noise
        seen = inputs[:, : state.policy.actor.architecture.inputs]
        by_time = [each.unflatten(0, (-1, envs)) for each in (seen, gradients, scores)]
        # The score function is unbiased only under white noise.
        found = estimator.running_estimates(own.estimates, *(each[:, : envs - held_envs] for each in by_time))
        weights = found.score_weights if self.score_weight == "auto" else gradients.new_full((), self.score_weight)
        own.estimates, mixed = tuple(found), gradients.lerp(scores, weights)
        pull = self.bound_weight * mixed.square().sum(1).mean().sqrt() * beyond_bounds(batch.actions, state.policy)
        analytic.action_gradients = mixed / analytic.stds - pull
        batch.entropy_weight = batch.entropy_weight + self.relative_entropy_weight * gradients.square().mean().sqrt()
        return {"score_weight": weights.mean(), "gradient_agreement": found.agreement}, estimator.growth(by_time[1])

    def _begin(self, state: TrainState, context: Context) -> None:
        task, config, policy, found = context.engine.task, context.config, state.policy, surveyed(context)
        has_goal = task.differentiable and task.terminate_on_success and task.defines_success
        is_disturbed = task.differentiable and task.noise_dim > 0
        units = found.action_unit if self.scales_actions else torch.ones_like(found.action_unit)
        own = state.memory["auto"] = AutoState(
            action_unit=units.to(policy.actor.weights),
            has_clock=found.has_clock,
            noise_rate=self.noise_rate_if_failing if found.fails else 1.0,
            is_sparse=found.is_sparse,
            uses_archive=self.restarts_if_failing or found.is_sparse or not found.fails or is_disturbed,
            reward_floor=found.reward_floor if self.cuts_runaways else None,
            success_bonus=None if has_goal else 0.0,
        )
        multi_start.begin_episodes(state, context)
        if not config.init_from:
            if config.normalize_obs:
                policy.normalizer.unit.copy_(found.obs_unit)
                context.engine.update_normalizer(policy.normalizer, found.obs)
            policy.scale_actions(own.action_unit)
            architecture = state.critic.architecture  # A random critic's gradients would drown those of small rewards.
            architecture.unpack(state.critic.weights)[architecture.layers[-1][0]].zero_()
        own.is_symmetric = tie_weights(state, context)

    def _discount(self, own: AutoState, context: Context) -> float:
        gamma, adapts = context.config.gamma, self.adapts_gamma
        adapts = gamma == usual_discount(context.engine.task) if adapts is None else adapts
        return 1.0 if own.has_clock and adapts else gamma


def _or_one(size: Tensor) -> Tensor:
    return size.where(size != 0, 1)


def _progress(state: TrainState, context: Context) -> float:
    """From 0 to 1 over the run, whether or not the learning rate anneals."""
    updates = state.counters.updates
    return 1 - context.config.budget_at(updates).lr_fraction(updates)

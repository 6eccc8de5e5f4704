"""The actor follows each action's slope of the lambda-return, through the simulator and then through the critic.

It is the hybrid's analytic half, in which nothing depends on the rewards' scale. Without slopes it follows PPO's
gradient. docs/auto.md gives the reason for each part.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from apg_bench.algos.auto import episodes
from apg_bench.algos.auto.choices import choose, usual_discount
from apg_bench.algos.auto.descent import descend, running_moments
from apg_bench.algos.auto.faint_rewards import reward_statistics, root, steer_root
from apg_bench.algos.auto.mirroring import begin_symmetric, keep_normalizer_symmetric
from apg_bench.algos.auto.restarts import restart_early, restart_from_archive
from apg_bench.algos.auto.selection import end_with_best, race
from apg_bench.algos.auto.slopes import FIRST_LAMBDA, completed, slope_statistics, steer_lambda
from apg_bench.algos.base import Algorithm, Context, Metrics, Update, shuffled_minibatches
from apg_bench.algos.state import TrainState
from apg_bench.config.components import fields_of
from apg_bench.config.fields import Count, Fraction, NonNegative, Positive, check_given
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.engines.base import Trajectory
from apg_bench.engines.graphs import on_host
from apg_bench.engines.objective import Objective
from apg_bench.updates.batches import ActorBatch, AnalyticBatch, ValueBatch

NOISE_AT_RISK = 0.4  # Of the first deviation, at most, while episodes fail.


@dataclass(frozen=True, kw_only=True)
class Auto(Algorithm):
    slopes: bool  # Whether it uses analytic gradients.
    rollout_steps: Count
    epochs: Count
    minibatches: Count
    td_lambda: Fraction
    slope_growth: Positive  # How much longer a slope may get by looking ahead. The slopes' lambda is steered to it.
    trust: Positive
    clip: Positive  # PPO's, without slopes.
    entropy_weight: NonNegative
    restart_share: Fraction  # Of the envs.
    heats: Count = 1  # How often it starts, before the best start goes on.
    # Whether it may raise gamma. Runs that were stored without this key did so if theirs was the automatic one.
    adapts_gamma: bool | None = None

    unused_keys: ClassVar[tuple[str, ...]] = UNUSED_KEYS["Auto"]

    @property
    def differentiates(self) -> bool:  # type: ignore[override]
        return self.slopes

    @classmethod
    def with_choices(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        check_given(cls, fields_of(values["algo"]), "algo.")
        return choose(values)

    def describe_choices(self, config: Any) -> list[str]:
        trains = (
            f"It trains for {config.total_steps:,} steps, {'with' if self.slopes else 'without'} analytic gradients."
        )
        return [trains] + [f"It starts {self.heats} times, and goes on with the best start."] * (self.heats > 1)

    def steps_per_rollout(self, horizon: int) -> int:
        return self.rollout_steps

    def grad_steps_per_update(self) -> int:
        return self.epochs * self.minibatches

    @torch.no_grad()
    def update(self, state: TrainState, context: Context) -> Update:
        if "has_clock" not in state.memory:
            self._begin(state, context)
        race(state, context, self.heats)
        keep_normalizer_symmetric(state, context)
        update = self._learn(state, context)
        end_with_best(state, context)
        return update

    def _learn(self, state: TrainState, context: Context) -> Update:
        has_clock, gamma = state.memory["has_clock"], self._discount(state, context)
        self._lower_noise(state, context)
        ages = state.envs.age.clone()
        trajectory = self._collect(state, context, gamma)
        if not trajectory.is_finite():
            return Update(trajectory, {}, finite=False)

        rewards = root(state).of(trajectory.rewards)
        bonus = episodes.success_bonus(rewards, trajectory.success, state, context)
        rewards = rewards + bonus.nan_to_num(0) * trajectory.success
        learned = replace(trajectory, terminated=trajectory.done) if has_clock else trajectory
        if "value_moments" not in state.memory:
            if (rewards.min() == rewards.max()) & ~trajectory.terminated.any():
                # Nothing yet tells one action from another.
                return Update(trajectory, {"grad_norm": 0.0}, grad_steps=0)
            self._begin_critic(state, context, replace(learned, rewards=rewards), gamma)
        inputs, values, advantages = context.updates.estimate(
            state.critic, state.policy.normalizer, learned, rewards, gamma, self.td_lambda
        )
        returns, (batch, slope_sizes) = values + advantages, self._actor_batch(trajectory, inputs, advantages, state)
        order = shuffled_minibatches(len(inputs), self.epochs, self.minibatches, state.generators["minibatches"])
        moments = running_moments(state, returns)
        metrics = descend(state, context, order, ValueBatch(inputs, returns, values), moments[1:], batch)
        metrics["action_std"] = state.policy.actor.log_std.exp().mean()
        archive_envs = min(int(self.restart_share * len(ages)), len(ages) - 1) // 2 * 2
        if self.restart_share and trajectory.states is not None:
            restart_from_archive(state, trajectory, ages, returns, advantages, archive_envs)
            restart_early(state, min(archive_envs // 2, len(ages) - archive_envs))

        # What steers the next update is read from the device all at once.
        of_slopes = None if slope_sizes is None else slope_statistics(slope_sizes, trajectory.rewards, state)
        found = episodes.failure_rate(trajectory, archive_envs), reward_statistics(trajectory.rewards, state), of_slopes
        metrics, state.memory["value_moments"], decided, found = on_host((metrics, moments, bonus, found))
        if not math.isnan(decided):
            state.memory["success_bonus"] = decided
        metrics |= self._steer(state, context, *found)
        return Update(trajectory, metrics, finite=math.isfinite(metrics["grad_norm"]))

    def _steer(
        self, state: TrainState, context: Context, failure_rate: Any, of_rewards: Any, of_slopes: Any
    ) -> Metrics:
        episodes.count_failures(failure_rate, state, context)
        steer_root(*of_rewards, state, _progress(state, context))  # type: ignore[call-arg]
        if not of_slopes:
            return {"reward_power": root(state).power}
        steer_lambda(*of_slopes, state, self.slope_growth)  # type: ignore[call-arg]
        return {"reward_power": root(state).power, "analytic_lambda": state.memory["analytic_lambda"]}

    def _begin(self, state: TrainState, context: Context) -> None:
        state.memory["has_clock"] = episodes.has_clock(state, context)
        state.memory["analytic_lambda"] = FIRST_LAMBDA
        episodes.stagger(state, context)
        begin_symmetric(state, context)
        if not context.config.init_from:  # A random critic's slopes would drown those of small rewards.
            architecture = state.critic.architecture
            architecture.unpack(state.critic.weights)[architecture.layers[-1][0]].zero_()

    def _begin_critic(self, state: TrainState, context: Context, trajectory: Trajectory, gamma: float) -> None:
        """At the value of the mean reward. Bootstrapping would take hundreds of updates to get there."""
        if not context.config.init_from:
            ending = 1 - gamma * (1 - trajectory.terminated.float().mean().item())
            value = trajectory.rewards.mean() / max(ending, 1 / context.config.task_settings.step_limit)
            state.critic.architecture.unpack(state.critic.weights)["bias"].copy_(value)

    def _discount(self, state: TrainState, context: Context) -> float:
        """While episodes fail it looks twice as far, or a sprint into a fall would pay. A user's discount stands."""
        gamma, adapts = context.config.gamma, self.adapts_gamma
        if not (gamma == usual_discount(context.engine.task) if adapts is None else adapts):
            return gamma
        return 1.0 if state.memory["has_clock"] else 1 - (1 - gamma) / (1 + episodes.risk(state))

    def _lower_noise(self, state: TrainState, context: Context) -> None:
        """The deviations are learned, under a ceiling that falls while episodes fail."""
        ceiling = context.config.network.init_log_std + episodes.risk(state) * math.log(NOISE_AT_RISK)
        state.policy.actor.log_std.clamp_(max=ceiling)

    def _collect(self, state: TrainState, context: Context, gamma: float) -> Trajectory:
        """Success does not end these episodes. If it did, hovering beside the goal could pay more than reaching it."""
        objective = Objective(
            gamma,
            critics=((state.critic, state.critic.weights),),
            restarts=True,
            lam=state.memory["analytic_lambda"],
            adjoint_clip=context.config.adjoint_clip,
            per_action=True,
            root=root(state),
            bootstraps_time_limit=not state.memory["has_clock"],
        )
        with torch.enable_grad():
            return context.collect(state, terminate=False, objective=objective if self.slopes else None)

    def _actor_batch(
        self, trajectory: Trajectory, inputs: Tensor, advantages: Tensor, state: TrainState
    ) -> tuple[ActorBatch, Tensor | None]:
        """With the slopes' sizes [time, env]. They and the advantages [rows] are in units of the latter's deviation."""
        policy, actions, unit = state.policy, trajectory.actions.flatten(0, 1), _or_one(advantages.std())
        advantages = (advantages - advantages.mean()) / unit
        # Alone, the entropy's gradient would be a full step for the optimiser. Beside failures it is nearly alone,
        # because they make up most of the unit.
        entropy_weight = self.entropy_weight * (1 - episodes.risk(state)) * advantages.any()
        if not self.slopes:
            log_probs, _ = policy.log_prob_and_entropy(inputs, actions)
            return ActorBatch(actions, log_probs, advantages, self.clip, entropy_weight), None
        assert trajectory.noise is not None and trajectory.action_gradients is not None
        noise = trajectory.noise.flatten(0, 1)
        log_std = policy.gaussian(policy.actor(inputs))[1] if policy.state_dependent_std else policy.actor.log_std
        stds = log_std.exp().expand_as(noise)
        slopes = trajectory.action_gradients.flatten(0, 1).nan_to_num(0, 0, 0) / unit
        sizes = (slopes * stds).norm(dim=1)
        size = _or_one(sizes.square().mean().sqrt())
        slopes = completed(slopes, size, advantages[:, None] * noise / stds, trajectory, state)
        analytic = AnalyticBatch(slopes, noise.contiguous(), stds.contiguous(), 1.0, self.trust)
        log_probs = policy.log_prob_of_noise(noise, log_std)
        batch = ActorBatch(actions, log_probs, torch.zeros_like(advantages), self.clip, entropy_weight, analytic)
        return batch, sizes.view(trajectory.rewards.shape)


def _or_one(size: Tensor) -> Tensor:
    return size.where(size != 0, 1)


def _progress(state: TrainState, context: Context) -> float:
    """From 0 to 1 over the run, whether or not the learning rate anneals."""
    updates = state.counters.updates
    return 1 - context.config.budget_at(updates).lr_fraction(updates)

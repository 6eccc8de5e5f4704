"""Proximal policy optimisation (Schulman et al., 2017). The task is a black box to it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from apg_bench.algos.base import Algorithm, Context, SourceRun, Update, shuffled_minibatches
from apg_bench.algos.gae import estimate
from apg_bench.algos.minibatch import ActorBatch, ValueBatch, descend
from apg_bench.algos.returns import accumulate_backward
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Count, Fraction, NonNegative, Positive
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.engines.base import Trajectory

MAX_SCALED_REWARD = 10.0


@dataclass(frozen=True, kw_only=True)
class PPO(Algorithm):
    rollout_steps: Count
    minibatches: Count
    epochs: Count
    gae_lambda: Fraction
    clip: Positive
    value_weight: NonNegative
    entropy_weight: NonNegative
    clip_value: bool
    normalize_advantages: bool
    scale_rewards: bool

    unused_keys: ClassVar[tuple[str, ...]] = UNUSED_KEYS["PPO"]

    def steps_per_rollout(self, horizon: int) -> int:
        return self.rollout_steps

    def grad_steps_per_update(self) -> int:
        return self.epochs * self.minibatches

    def update(self, state: TrainState, context: Context) -> Update:
        trajectory = context.collect(state)
        if not trajectory.is_finite():
            return Update(trajectory, {}, finite=False)
        rows = trajectory.rewards.numel()
        order = shuffled_minibatches(rows, self.epochs, self.minibatches, state.generators["minibatches"])
        value, actor = self.batches(trajectory, state, order, context)
        metrics = descend(state, context, order, value, actor)
        return Update(trajectory, metrics, finite=math.isfinite(metrics["grad_norm"]))

    def inherit_memory(self, state: TrainState, context: Context, source: SourceRun) -> list[str]:
        """The critic's values are in the units of the scaled rewards."""
        if self.scale_rewards and "reward_moments" in source.memory:
            state.memory["reward_moments"] = source.memory["reward_moments"].to(context.engine.device)
        return super().inherit_memory(state, context, source)

    def batches(
        self, trajectory: Trajectory, state: TrainState, order: Tensor, context: Context
    ) -> tuple[ValueBatch, ActorBatch]:
        rewards = scaled_rewards(trajectory, state, context.config.gamma) if self.scale_rewards else trajectory.rewards
        inputs, values, advantage = estimate(trajectory, rewards, state, context, self.gae_lambda)
        actions = trajectory.actions.flatten(0, 1)
        if trajectory.drawn_log_probs is not None:
            log_probs = trajectory.drawn_log_probs.flatten()
        else:
            with torch.no_grad():
                log_probs, _ = state.policy.log_prob_and_entropy(inputs, actions)
        ordered = context.updates.standardized(advantage, order) if self.normalize_advantages else advantage.take(order)
        value_clip = self.clip if self.clip_value else math.inf
        # PPO's value loss is half the squared error.
        value = ValueBatch(inputs, advantage + values, values, value_clip, self.value_weight / 2)
        return value, ActorBatch(actions, log_probs, ordered, self.clip, self.entropy_weight)


def scaled_rewards(trajectory: Trajectory, state: TrainState, gamma: float) -> Tensor:
    """Rewards over the running standard deviation of each episode's discounted sum so far: [time, env]."""
    rewards, memory = trajectory.rewards, state.memory
    carry = (~trajectory.done).to(rewards.dtype) * gamma
    terms = torch.cat([rewards[:1] + memory.get("reward_carry", 0), rewards[1:]])
    sums = accumulate_backward(terms.flip(0), carry.roll(1, 0).flip(0)).flip(0)
    memory["reward_carry"] = sums[-1] * carry[-1]
    seen = sums.double()
    moments = torch.stack([seen.new_full((), seen.numel()), seen.sum(), seen.square().sum()])
    count, total, squares = memory["reward_moments"] = memory.get("reward_moments", 0) + moments
    std = ((squares / count - (total / count).square()).clamp_min(0) + 1e-8).sqrt()
    return (rewards / std).clamp(-MAX_SCALED_REWARD, MAX_SCALED_REWARD)

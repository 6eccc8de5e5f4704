"""Proximal policy optimisation (Schulman et al., 2017). The task is a black box to it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.agent.adam import clipped_step
from apg_bench.algos.base import Algorithm, Context, Update, shuffled_minibatches
from apg_bench.algos.minibatch import ActorBatch, ValueBatch, gradients_for
from apg_bench.algos.returns import accumulate_backward, advantages
from apg_bench.algos.state import TrainState
from apg_bench.config.algos import PPOSettings
from apg_bench.engines.base import Trajectory

MAX_SCALED_REWARD = 10.0


@dataclass(frozen=True, kw_only=True)
class PPO(PPOSettings, Algorithm):
    def update(self, state: TrainState, context: Context) -> Update:
        trajectory = context.collect(state)
        if not (trajectory.rewards.sum() + trajectory.next_obs.sum()).isfinite():
            return Update(trajectory, {}, finite=False)
        actor_batch, value_batch, advantage = self._batches(trajectory, state, context.config.gamma)

        order = shuffled_minibatches(len(advantage), self.epochs, self.minibatches, state.generators["minibatches"])
        advantage = advantage[order]
        if self.normalize_advantages:
            advantage = (advantage - advantage.mean(1, keepdim=True)) / (advantage.std(1, keepdim=True) + 1e-8)

        gradients = gradients_for(state, context, order.shape[1])
        for rows, row_advantages in zip(order, advantage, strict=True):
            actor = state.actor_optimizer, gradients.actor(actor_batch, rows, row_advantages), context.actor_lr
            critic = state.critic_optimizer, gradients.critic(value_batch, rows), context.critic_lr
            norm = clipped_step([actor, critic], context.config.max_grad_norm)
            if not math.isfinite(norm):
                return Update(trajectory, {}, finite=False)
        return Update(trajectory, {**gradients.actor_metrics(), "value_loss": gradients.value_loss(), "grad_norm": norm})

    @torch.no_grad()
    def _batches(self, trajectory: Trajectory, state: TrainState, gamma: float) -> tuple[ActorBatch, ValueBatch, Tensor]:
        rewards = scaled_rewards(trajectory, state, gamma) if self.scale_rewards else trajectory.rewards
        inputs, actions = state.policy.normalizer(trajectory.obs).flatten(0, 1), trajectory.actions.flatten(0, 1)
        log_probs, _ = state.policy.log_prob_and_entropy(inputs, actions)
        values, next_values = state.critic(inputs)[:, 0], state.value(trajectory.next_obs)
        advantage = advantages(
            rewards, values.view(rewards.shape), next_values, trajectory.terminated, trajectory.done, gamma, self.gae_lambda
        ).flatten()  # fmt: skip
        value_clip = self.clip if self.clip_value else math.inf
        return (
            ActorBatch(inputs, actions, log_probs, self.clip, self.entropy_weight),
            # PPO's value loss is half the squared error.
            ValueBatch(inputs, advantage + values, values, value_clip, self.value_weight / 2),
            advantage,
        )


def scaled_rewards(trajectory: Trajectory, state: TrainState, gamma: float) -> Tensor:
    """Rewards over the running standard deviation of each episode's discounted sum so far: [time, env]."""
    rewards, memory = trajectory.rewards, state.memory
    carry = (~trajectory.done).to(rewards.dtype) * gamma
    terms = torch.cat([rewards[:1] + memory.get("reward_carry", 0), rewards[1:]])
    sums = accumulate_backward(terms.flip(0), carry.roll(1, 0).flip(0)).flip(0)
    memory["reward_carry"] = sums[-1] * carry[-1]
    seen = sums.double()
    moments = torch.stack([seen.new_tensor(seen.numel()), seen.sum(), seen.square().sum()])
    count, total, squares = memory["reward_moments"] = memory.get("reward_moments", 0) + moments
    std = ((squares / count - (total / count).square()).clamp_min(0) + 1e-8).sqrt()
    return (rewards / std).clamp(-MAX_SCALED_REWARD, MAX_SCALED_REWARD)

"""An algorithm of one's own: REINFORCE, with the other envs' mean return as its baseline."""

import math
from dataclasses import dataclass

import torch

from apg_bench.algos.base import Algorithm, Context, Update
from apg_bench.algos.returns import accumulate_backward
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Count


@dataclass(frozen=True, kw_only=True)
class Reinforce(Algorithm):
    rollout_steps: Count

    def steps_per_rollout(self, horizon: int) -> int:
        return self.rollout_steps

    def update(self, state: TrainState, context: Context) -> Update:
        trajectory, policy = context.collect(state), state.policy
        returns = accumulate_backward(trajectory.rewards, context.config.gamma * ~trajectory.done)
        log_probs, _ = policy.log_prob_and_entropy(policy.normalizer(trajectory.obs), trajectory.actions)
        loss = -(log_probs * (returns - returns.mean(1, keepdim=True))).mean()
        (gradient,) = torch.autograd.grad(loss, policy.actor.weights)
        norm = context.updates.step(context.actor(state), gradient)
        return Update(trajectory, {"policy_loss": loss.detach(), "grad_norm": norm}, finite=math.isfinite(norm))

"""What the hybrid and `auto` share: epochs over one rollout, on its advantages and its action gradients."""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from apg_bench.agent.policy import Policy
from apg_bench.algos.base import Algorithm, Context, shuffled_minibatches
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Count, NonNegative, Positive
from apg_bench.engines.base import Trajectory
from apg_bench.updates.batches import ActorBatch, AnalyticBatch

SQUASHED_BOUND = 2.0  # A squashed action is pulled back from beyond this, where its tanh is 0.96.


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Algorithm):
    rollout_steps: Count
    epochs: Count
    minibatches: Count
    clip: Positive  # Of PPO's loss.
    trust: Positive  # Of the analytic loss; see `AnalyticBatch`.
    entropy_weight: NonNegative

    def steps_per_rollout(self, horizon: int) -> int:
        return self.rollout_steps

    def grad_steps_per_update(self) -> int:
        return self.epochs * self.minibatches

    def minibatch_order(self, rows: int, state: TrainState) -> Tensor:
        return shuffled_minibatches(rows, self.epochs, self.minibatches, state.generators["minibatches"])

    def actor_batch(
        self,
        trajectory: Trajectory,
        inputs: Tensor,
        advantages: Tensor,
        unit: Tensor,
        state: TrainState,
        context: Context,
    ) -> ActorBatch:
        """The advantages [rows] and any action gradients are both divided by `unit`, so they stay comparable."""
        policy, actions, scaled = (
            state.policy,
            trajectory.actions.flatten(0, 1),
            (advantages - advantages.mean()) / unit,
        )
        if trajectory.action_gradients is None or trajectory.noise is None:
            log_probs, _ = policy.log_prob_and_entropy(inputs, actions)
            return ActorBatch(actions, log_probs, scaled, self.clip, self.entropy_weight)
        noise, log_std = trajectory.noise.flatten(0, 1).contiguous(), policy.actor.log_std
        if policy.state_dependent_std:
            outputs = context.updates.predict(policy.actor, policy.normalizer, trajectory.obs)
            _, log_std = policy.gaussian(outputs.flatten(0, 1))
        gradients = trajectory.action_gradients.flatten(0, 1).nan_to_num(0, 0, 0) / unit
        analytic = AnalyticBatch(gradients, noise, log_std.exp().expand_as(noise).contiguous(), 1.0, self.trust)
        return ActorBatch(
            actions, policy.log_prob_of_noise(noise, log_std), scaled, self.clip, self.entropy_weight, analytic
        )


def beyond_bounds(actions: Tensor, policy: Policy) -> Tensor:
    """How far each drawn action is. Out there it has neither gradient, so without a pull back it would stay."""
    return F.softshrink(actions, SQUASHED_BOUND if policy.squash else 1.0)

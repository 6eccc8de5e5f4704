"""The paper's two estimates of the return beyond a segment. Neither is applied to the last segment."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.agent.adam import clipped_step
from apg_bench.algos.base import Context, Metrics
from apg_bench.algos.returns import Segments, accumulate_backward, cached_segments, segments_of
from apg_bench.algos.state import TrainState
from apg_bench.config.algos import CriticSettings, MonteCarloSettings
from apg_bench.config.fields import Settings
from apg_bench.engines.base import Trajectory


@dataclass(frozen=True, kw_only=True)
class Bootstrap(Settings, ABC):
    @abstractmethod
    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        """A scalar whose gradient reaches the actor, and never the critic's weights."""

    def reward_weights(self, seg: int, context: Context) -> Tensor | None:
        """[time, env], if the loss has the gradient of the rewards' sum with these weights. It is faster to find."""
        return None

    def fit(self, trajectory: Trajectory, state: TrainState, seg: int, context: Context) -> Metrics:
        """Train the critic, if there is one, after the actor's step."""
        return {}


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(MonteCarloSettings, Bootstrap):
    """The later segments' returns, detached: they change the loss's value, and not its gradient."""

    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        segments = segments_of(trajectory, seg, gamma)
        loss = (trajectory.rewards * segments.loss_weights).sum()
        if seg >= trajectory.rewards.shape[0]:
            return loss
        own = segments.returns(trajectory.rewards.detach()).mean(1, keepdim=True)
        return loss - (accumulate_backward(own, segments.discounts) - own).sum()

    def reward_weights(self, seg: int, context: Context) -> Tensor | None:
        if type(self).policy_loss is not MonteCarlo.policy_loss:  # A subclass has a loss of its own.
            return None
        config, engine = context.config, context.engine
        shape = config.budget.rollout_steps, config.num_envs
        return cached_segments(shape, seg, config.gamma, engine.dtype, engine.device).loss_weights


@dataclass(frozen=True, kw_only=True)
class Critic(CriticSettings, Bootstrap):
    """A critic at each segment's end, which takes one step a rollout towards the segments' scores."""

    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        return -_scores(trajectory, state, segments_of(trajectory, seg, gamma)).sum(0).mean()

    def fit(self, trajectory: Trajectory, state: TrainState, seg: int, context: Context) -> Metrics:
        segments = segments_of(trajectory, seg, context.config.gamma)
        with torch.no_grad():
            targets = _scores(trajectory, state, segments)
        error = (state.value(trajectory.obs[segments.first]) - targets).square().mean()
        (gradient,) = torch.autograd.grad(self.loss_weight * error, state.critic.weights)
        clipped_step([(state.critic_optimizer, gradient, context.critic_lr)], context.config.max_grad_norm)
        return {"value_loss": error.detach()}


def _scores(trajectory: Trajectory, state: TrainState, segments: Segments) -> Tensor:
    """Each segment's return plus its discounted value at the end: [segment, env]."""
    returns, ends = segments.returns(trajectory.rewards), segments.last[:-1]
    values = state.critic(state.policy.normalizer(trajectory.next_obs[ends]), state.critic.weights.detach())[..., 0]
    beyond = segments.discounts[:-1] * values.masked_fill(trajectory.terminated[ends], 0)
    return torch.cat([returns[:-1] + beyond, returns[-1:]])

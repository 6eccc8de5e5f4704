"""The paper's two estimates of the return beyond a segment. Neither is applied to the last segment."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.algos.base import Context, Metrics
from apg_bench.algos.minibatch import ValueBatch, descend
from apg_bench.algos.returns import cached_segments
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Positive, Settings
from apg_bench.engines.base import Trajectory
from apg_bench.engines.objective import Objective


@dataclass(frozen=True, kw_only=True)
class Bootstrap(Settings, ABC):
    @abstractmethod
    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        """A scalar whose gradient reaches the actor, and never the critic's weights."""

    def objective(self, state: TrainState, gamma: float, shape: tuple[int, ...]) -> Objective | None:
        """The same loss for a rollout of `shape` [time, env], if it has this form, which is the quickest."""
        return None

    def reward_weights(self, seg: int, context: Context) -> Tensor | None:
        """[time, env], if the loss has the gradient of the rewards' sum with these weights."""
        return None

    def fit(self, trajectory: Trajectory, state: TrainState, seg: int, context: Context) -> Metrics:
        """Train the critic, if there is one, after the actor's step."""
        return {}

    def own_objective(self, state: TrainState, context: Context) -> Objective | None:
        """`objective`, unless a subclass has overridden the loss without overriding `objective` to match."""
        if not _keeps_objective(type(self)):
            return None
        config = context.config
        if objective := self.objective(state, config.gamma, (config.budget.rollout_steps, config.num_envs)):
            objective.adjoint_clip = config.adjoint_clip
        return objective


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Bootstrap):
    """The later segments' returns, detached: they change the loss's value, and not its gradient."""

    def objective(self, state: TrainState, gamma: float, shape: tuple[int, ...]) -> Objective:
        return Objective(gamma, 1 / shape[1], chains=True)

    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        return evaluated(self, trajectory, state, seg, gamma)[0]

    def reward_weights(self, seg: int, context: Context) -> Tensor | None:
        if type(self).policy_loss is not MonteCarlo.policy_loss:
            return None
        config, engine = context.config, context.engine
        shape = config.budget.rollout_steps, config.num_envs
        return cached_segments(shape, seg, config.gamma, engine.dtype, engine.device).loss_weights


@dataclass(frozen=True, kw_only=True)
class Critic(Bootstrap):
    """A critic at each segment's end, which takes one step a rollout towards the segments' scores."""

    loss_weight: Positive

    def objective(self, state: TrainState, gamma: float, shape: tuple[int, ...]) -> Objective:
        return Objective(gamma, 1 / shape[1], ((state.critic, state.critic.weights),), bootstraps_last=False)

    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        return evaluated(self, trajectory, state, seg, gamma)[0]

    def fit(self, trajectory: Trajectory, state: TrainState, seg: int, context: Context) -> Metrics:
        if (to_go := trajectory.to_go) is None:
            _, to_go = evaluated(self, trajectory, state, seg, context.config.gamma)
        scores, inputs = to_go[::seg].flatten(), state.policy.normalizer(trajectory.obs[::seg].detach()).flatten(0, 1)
        everything = torch.arange(scores.shape[0], device=scores.device)[None]
        metrics = descend(state, context, everything, ValueBatch(inputs, scores, scores, weight=self.loss_weight))
        return {"value_loss": metrics["value_loss"]}


def evaluated(
    bootstrap: Bootstrap, trajectory: Trajectory, state: TrainState, seg: int, gamma: float
) -> tuple[Tensor, Tensor]:
    """The loss of a bootstrap's objective under autograd, and its returns G [time, env]."""
    objective = bootstrap.objective(state, gamma, trajectory.rewards.shape)
    assert objective
    ends = objective.ends(trajectory, seg)
    terms = objective.terms(trajectory, state.policy.normalizer, ends)
    return objective.loss(terms, ends, seg), objective.to_go(terms, ends)


@functools.cache
def _keeps_objective(kind: type) -> bool:
    first = next(base for base in kind.__mro__ if {"objective", "policy_loss", "reward_weights"} & vars(base).keys())
    return "objective" in vars(first)

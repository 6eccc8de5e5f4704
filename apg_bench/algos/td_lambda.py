"""SHAC's bootstrap (Xu et al., ICLR 2022): a target critic, fitted properly to TD(lambda) returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.algos.base import Context, Metrics, shuffled_minibatches
from apg_bench.algos.bootstraps import Bootstrap
from apg_bench.algos.minibatch import ValueBatch, descend
from apg_bench.algos.returns import accumulate_backward
from apg_bench.algos.state import TrainState
from apg_bench.config.algos import TDLambdaSettings
from apg_bench.engines.base import Trajectory


@dataclass(frozen=True, kw_only=True)
class TDLambda(TDLambdaSettings, Bootstrap):
    """A piece is what lies between segment ends and episode ends. The discount restarts with each."""

    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        rewards, ends = trajectory.rewards, _piece_ends(trajectory, seg)
        time = torch.arange(len(rewards), device=rewards.device)[:, None]
        begun = (time * ends.roll(1, 0)).cummax(0).values
        discounts = gamma ** (time - begun).to(rewards.dtype)
        continuing = ends & ~trajectory.terminated
        beyond = gamma * discounts[continuing] * _target_value(state, trajectory.next_obs[continuing])
        return -((discounts * rewards).sum() + beyond.sum()) / rewards.numel()

    def targets(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        """G[t] = r[t] + gamma ((1 - lambda) v[t + 1] + lambda G[t + 1]) inside a piece: [time, env]."""
        values = _target_value(state, trajectory.next_obs.detach()).masked_fill(trajectory.terminated, 0)
        inside = ~_piece_ends(trajectory, seg)
        carried = inside.to(values.dtype) * (gamma * self.td_lambda)
        return accumulate_backward(trajectory.rewards.detach() + (gamma - carried) * values, carried)

    def fit(self, trajectory: Trajectory, state: TrainState, seg: int, context: Context) -> Metrics:
        targets = self.targets(trajectory, state, seg, context.config.gamma).flatten()
        batch = ValueBatch(state.policy.normalizer(trajectory.obs).flatten(0, 1), targets, targets)
        order = shuffled_minibatches(len(targets), self.epochs, self.minibatches, state.generators["minibatches"])
        metrics = descend(state, context, order, batch)
        target = state.memory["target_critic"]
        state.memory["target_critic"] = state.critic.weights.detach().lerp(target, self.target_keep)
        return {"value_loss": metrics["value_loss"]}


def _piece_ends(trajectory: Trajectory, seg: int) -> Tensor:
    ends = trajectory.done.clone()
    ends[seg - 1 :: seg] = ends[-1] = True
    return ends


def _target_value(state: TrainState, obs: Tensor) -> Tensor:
    if "target_critic" not in state.memory:
        state.memory["target_critic"] = state.critic.weights.detach().clone()
    return state.critic(state.policy.normalizer(obs), state.memory["target_critic"])[..., 0]

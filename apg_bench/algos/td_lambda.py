"""SHAC's bootstrap (Xu et al., ICLR 2022): a target critic, fitted properly to TD(lambda) returns."""

from dataclasses import dataclass

from torch import Tensor

from apg_bench.algos.base import Context, Metrics, shuffled_minibatches
from apg_bench.algos.bootstraps import Bootstrap, evaluated
from apg_bench.algos.minibatch import ValueBatch, descend
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Count, Fraction
from apg_bench.engines.base import Trajectory
from apg_bench.engines.objective import Objective, accumulate_backward
from apg_bench.updates.autograd import Updates


@dataclass(frozen=True, kw_only=True)
class TDLambda(Bootstrap):
    """A piece is what lies between segment ends and episode ends. The discount restarts with each."""

    td_lambda: Fraction
    target_keep: Fraction
    epochs: Count
    minibatches: Count

    def objective(self, state: TrainState, gamma: float, shape: tuple[int, ...]) -> Objective:
        return Objective(gamma, 1 / (shape[0] * shape[1]), ((state.critic, _target(state)),), restarts=True)

    def policy_loss(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        return evaluated(self, trajectory, state, seg, gamma)[0]

    def targets(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float) -> Tensor:
        """[time, env]"""
        return self._targets(trajectory, state, seg, gamma, Updates(0))

    def fit(self, trajectory: Trajectory, state: TrainState, seg: int, context: Context) -> Metrics:
        if type(self).targets is TDLambda.targets:
            targets = self._targets(trajectory, state, seg, context.config.gamma, context.updates).flatten()
        else:
            targets = self.targets(trajectory, state, seg, context.config.gamma).flatten()
        batch = ValueBatch(state.policy.normalizer(trajectory.obs.detach()).flatten(0, 1), targets, targets)
        order = shuffled_minibatches(len(targets), self.epochs, self.minibatches, state.generators["minibatches"])
        metrics = descend(state, context, order, batch)
        state.memory["target_critic"] = state.critic.weights.detach().lerp(_target(state), self.target_keep)
        return {"value_loss": metrics["value_loss"]}

    def _targets(self, trajectory: Trajectory, state: TrainState, seg: int, gamma: float, updates: Updates) -> Tensor:
        values = updates.predict(state.critic, state.policy.normalizer, trajectory.next_obs.detach(), _target(state))
        return lambda_returns(trajectory.rewards.detach(), values[..., 0], trajectory, seg, gamma, self.td_lambda)


def lambda_returns(
    rewards: Tensor, next_values: Tensor, trajectory: Trajectory, seg: int, gamma: float, lam: float
) -> Tensor:
    """G[t] = r[t] + gamma ((1 - lambda) v[t + 1] + lambda G[t + 1]) inside a piece. All are [time, env]."""
    inside = ~trajectory.done
    inside[seg - 1 :: seg] = inside[-1] = False
    carried = inside.to(rewards.dtype) * (gamma * lam)
    return accumulate_backward(rewards + (gamma - carried) * next_values.masked_fill(trajectory.terminated, 0), carried)


def _target(state: TrainState) -> Tensor:
    if "target_critic" not in state.memory:
        state.memory["target_critic"] = state.critic.weights.detach().clone()
    return state.memory["target_critic"]

"""A rollout as the critic sees it."""

from torch import Tensor

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState
from apg_bench.engines.base import Trajectory
from apg_bench.updates.batches import Estimates as Estimates


def estimate(trajectory: Trajectory, rewards: Tensor, state: TrainState, context: Context, lam: float) -> Estimates:
    """`rewards` [time, env] stand in for the trajectory's own."""
    normalizer, gamma = state.policy.normalizer, context.config.gamma
    return context.updates.estimate(state.critic, normalizer, trajectory, rewards, gamma, lam)

"""Minibatch descent for the state's critic, alone or with its actor."""

from torch import Tensor

from apg_bench.algos.base import Context, Metrics
from apg_bench.algos.state import TrainState
from apg_bench.updates.autograd import Updates
from apg_bench.updates.batches import ActorBatch as ActorBatch
from apg_bench.updates.batches import ValueBatch as ValueBatch


def descend(
    state: TrainState, context: Context, order: Tensor, value: ValueBatch, actor: ActorBatch | None = None
) -> Metrics:
    """See `Updates.descend`."""
    trained = (state.policy, context.actor(state), actor) if actor else None
    return context.updates.descend(order, context.critic(state), value, trained)


def descend_with_autograd(
    state: TrainState, context: Context, order: Tensor, value: ValueBatch, actor: ActorBatch | None
) -> Metrics:
    trained = (state.policy, context.actor(state), actor) if actor else None
    return Updates(context.config.max_grad_norm).descend(order, context.critic(state), value, trained)

"""Minibatch descent by SOAP. The actor and the critic do not depend on each other, so they may run side by side."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch
from torch import Tensor

from apg_bench.agent.network import Network
from apg_bench.agent.policy import Policy
from apg_bench.agent.soap import BASIS_EVERY, Soap
from apg_bench.agent.symmetry import Mirror
from apg_bench.algos.auto.mirroring import mirrors
from apg_bench.algos.auto.state import AutoState, own_state
from apg_bench.algos.base import Context, Metrics
from apg_bench.algos.state import TrainState
from apg_bench.engines.base import Trajectory
from apg_bench.engines.graphs import Graphs
from apg_bench.updates.autograd import Updates
from apg_bench.updates.batches import ActorBatch, Trained, ValueBatch

MOMENTS_KEEP = 0.95  # Of the targets' mean and variance, at each update.
UPDATES_A_BASIS = 5  # At least.


def descend(
    state: TrainState,
    context: Context,
    order: Tensor,
    value: ValueBatch,
    moments: tuple[Tensor, ...],
    batch: ActorBatch,
    rotates: bool,
) -> Metrics:
    """`order` [minibatch, row] indexes both batches. `moments` are the targets' running mean and variance."""
    if "optimizers" not in state.memory:
        state.memory["optimizers"] = [
            Soap(each, context.config.adam, rotates) for each in (state.policy.actor, state.critic)
        ]
    own, step_sizes = own_state(state), state.memory["optimizers"][0].step_sizes
    step_sizes.copy_(state.policy.output_factors(own.action_unit))[-len(state.policy.actor.log_std) :] = own.noise_rate
    if "critic_updates" not in context.scratch:  # Kernels that run side by side need a workspace each.
        context.scratch["critic_updates"] = type(context.updates)(context.config.max_grad_norm)
    period, tied = max(math.ceil(BASIS_EVERY / len(order)), UPDATES_A_BASIS), mirrors(state, context)

    def run(which: int, function: Callable[..., Metrics], arguments: tuple, graphs: Graphs) -> Metrics:
        optimizer = state.memory["optimizers"][which]
        arguments = optimizer, tied[which], order, *arguments
        if not optimizer.is_warm:
            return function(*arguments)
        # On a GPU each renewal waits for the device, so the two networks take turns.
        if (state.counters.updates + which * (not order.is_cpu)) % period == 0:
            optimizer.renew_bases()
        return graphs.run(function, *arguments)

    move = functools.partial(
        run, 0, _move_actor, (context.updates, context.actor(state), state.policy, value.inputs, batch)
    )
    fit = functools.partial(
        run, 1, _fit_critic, (context.scratch["critic_updates"], context.critic(state), value, *moments)
    )
    if getattr(context.engine, "threads", 1) == 1:
        return operator.or_(*context.engine.graphs.side_by_side(fit, move))
    with ThreadPoolExecutor(1) as pool:
        fitted = pool.submit(fit, context.engine.graphs)
        return move(context.engine.graphs) | fitted.result()


def _move_actor(
    optimizer: Soap,
    mirror: Mirror | None,
    order: Tensor,
    updates: Updates,
    trained: Trained,
    policy: Policy,
    inputs: Tensor,
    batch: ActorBatch,
) -> Metrics:
    for index, rows in enumerate(order.split(1)):
        with torch.enable_grad():
            ordered = replace(batch, advantages=batch.advantages[rows])
            (gradient,) = updates.actor_gradients(rows, inputs, (policy, trained, ordered))
        norm = updates.soap_step(optimizer, gradient, trained.lr, mirror, index)
    return {"grad_norm": norm}


def _fit_critic(
    optimizer: Soap,
    mirror: Mirror | None,
    order: Tensor,
    updates: Updates,
    trained: Trained,
    value: ValueBatch,
    mean: Tensor,
    variance: Tensor,
) -> Metrics:
    deviation = variance.sqrt().where(variance > 0, 1)
    standard = (value.targets - mean) / deviation
    with _standardized(trained.network, mean, deviation):
        for index, rows in enumerate(order):
            gradient, error = updates.value_gradient(rows, trained, ValueBatch(value.inputs, standard, standard))
            updates.soap_step(optimizer, gradient, trained.lr, mirror, index)
    return {"value_loss": error * deviation**2}


def begin_critic(state: TrainState, context: Context, trajectory: Trajectory, gamma: float) -> bool:
    """At the value of the mean reward, since bootstrapping would take hundreds of updates to get there.

    It returns false while nothing tells one action from another.
    """
    if (trajectory.rewards.min() == trajectory.rewards.max()) & ~trajectory.terminated.any():
        return False
    if not context.config.init_from:
        ending = 1 - gamma * (1 - trajectory.terminated.float().mean().item())
        value = trajectory.rewards.mean() / max(ending, 1 / context.config.task_settings.step_limit)
        state.critic.architecture.unpack(state.critic.weights)["bias"].copy_(value)
    return True


def running_moments(own: AutoState, targets: Tensor) -> tuple[int, Tensor, Tensor]:
    """The count of updates, and the mean and variance, with these targets."""
    count, earlier_mean, variance = own.value_moments or (0, 0.0, 0.0)
    share = max(1 - MOMENTS_KEEP, 1 / (count + 1))
    mean = earlier_mean + share * (targets.mean().double() - earlier_mean)
    return count + 1, mean, variance + share * ((targets - mean).square().mean().double() - variance)


@contextlib.contextmanager
def _standardized(critic: Network, mean: Tensor, deviation: Tensor) -> Iterator[None]:
    """Meanwhile the critic gives (value - mean) / deviation. Source: PopArt (van Hasselt et al., 2016)."""
    parts = critic.architecture.unpack(critic.weights.detach())
    matrix, bias = parts[critic.architecture.layers[-1][0]], parts["bias"]
    matrix.div_(deviation)
    bias.sub_(mean).div_(deviation)
    yield
    matrix.mul_(deviation)
    bias.mul_(deviation).add_(mean)

"""Minibatch descent by SOAP. The actor and the critic do not depend on each other, so each may have a thread."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch
from torch import Tensor

from apg_bench.agent._soap import Soap
from apg_bench.agent.network import Network
from apg_bench.algos.auto._mirroring import mirrors
from apg_bench.algos.base import Context, Metrics
from apg_bench.algos.state import TrainState
from apg_bench.updates.batches import ActorBatch, ValueBatch

MOMENTS_KEEP = 0.95  # Of the targets' mean and variance, at each update.


def descend(
    state: TrainState, context: Context, order: Tensor, inputs: Tensor, targets: Tensor, batch: ActorBatch
) -> Metrics:
    """`order` [minibatch, row] indexes `inputs` [rows, obs], the critic's `targets` [rows], and the batch."""
    if "optimizers" not in state.memory:
        state.memory["optimizers"] = [Soap(each, context.config.adam) for each in (state.policy.actor, state.critic)]
    if "critic_updates" not in context.scratch:  # Kernels that run side by side need a workspace each.
        context.scratch["critic_updates"] = type(context.updates)(context.config.max_grad_norm)
    if getattr(context.engine, "threads", 1) == 1:
        return _fit_critic(state, context, order, inputs, targets) | _move_actor(state, context, order, inputs, batch)
    with ThreadPoolExecutor(1) as pool:
        critic = pool.submit(_fit_critic, state, context, order, inputs, targets)
        return _move_actor(state, context, order, inputs, batch) | critic.result()


def _move_actor(state: TrainState, context: Context, order: Tensor, inputs: Tensor, batch: ActorBatch) -> Metrics:
    optimizer, trained, norm = state.memory["optimizers"][0], context.actor(state), 0.0
    for rows in order.split(1):
        with torch.enable_grad():
            ordered = replace(batch, advantages=batch.advantages[rows])
            (gradient,) = context.updates.actor_gradients(rows, inputs, (state.policy, trained, ordered))
        norm = optimizer.step(gradient, trained.lr, mirrors(state, context).actor)
    return {"grad_norm": norm}


def _fit_critic(state: TrainState, context: Context, order: Tensor, inputs: Tensor, targets: Tensor) -> Metrics:
    optimizer, trained, (mean, deviation) = (
        state.memory["optimizers"][1],
        context.critic(state),
        _moments(state, targets),
    )
    standard, error = (targets - mean) / deviation, 0.0
    with _standardized(state.critic, mean, deviation):
        for rows in order:
            gradient, error = context.scratch["critic_updates"]._value_gradient(
                rows, trained, ValueBatch(inputs, standard, standard)
            )
            optimizer.step(gradient, trained.lr, mirrors(state, context).critic)
    return {"value_loss": error * deviation**2}


def _moments(state: TrainState, targets: Tensor) -> tuple[float, float]:
    """The running mean and deviation."""
    count, mean, variance = state.memory.get("value_moments", (0, 0.0, 0.0))
    share = max(1 - MOMENTS_KEEP, 1 / (count + 1))
    mean += share * (targets.mean().item() - mean)
    variance += share * ((targets - mean).square().mean().item() - variance)
    state.memory["value_moments"] = count + 1, mean, variance
    return mean, variance**0.5 or 1.0


@contextlib.contextmanager
def _standardized(critic: Network, mean: float, deviation: float) -> Iterator[None]:
    """Meanwhile the critic gives (value - mean) / deviation. Source: PopArt (van Hasselt et al., 2016)."""
    parts = critic.architecture.unpack(critic.weights.detach())
    matrix, bias = parts[critic.architecture.layers[-1][0]], parts["bias"]
    matrix.div_(deviation)
    bias.sub_(mean).div_(deviation)
    yield
    matrix.mul_(deviation)
    bias.mul_(deviation).add_(mean)

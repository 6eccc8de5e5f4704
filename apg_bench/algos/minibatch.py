"""Minibatch descent for a critic, alone or with PPO's actor. The autograd version here is the oracle."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.agent.adam import clipped_step
from apg_bench.algos.base import Context, Metrics
from apg_bench.algos.state import TrainState


@dataclass
class ValueBatch:
    inputs: Tensor  # [rows, obs], normalised. The actor reads them too.
    targets: Tensor  # [rows]
    values: Tensor  # [rows]: what the critic said before this update, and is clipped to.
    clip: float = math.inf
    weight: float = 1.0


@dataclass
class ActorBatch:
    actions: Tensor  # [rows, action]
    log_probs: Tensor  # [rows], under the policy that acted.
    advantages: Tensor  # [minibatch, row], like the order.
    clip: float
    entropy_weight: float


def descend(
    state: TrainState, context: Context, order: Tensor, value: ValueBatch, actor: ActorBatch | None = None
) -> Metrics:
    """One Adam step for each minibatch of row indices in `order` [minibatch, row], clipped over both networks.

    It stops before a step that is not finite. The metrics are the last minibatch's.
    """
    if context.fuses_updates:
        from apg_bench.algos.minibatch_fused import descend_in_one_kernel

        return descend_in_one_kernel(state, context, order, value, actor)
    return descend_with_autograd(state, context, order, value, actor)


def descend_with_autograd(
    state: TrainState, context: Context, order: Tensor, value: ValueBatch, actor: ActorBatch | None
) -> Metrics:
    metrics: Metrics = {}
    for index, rows in enumerate(order):
        inputs, before, targets = value.inputs[rows], value.values[rows], value.targets[rows]
        values = state.critic(inputs)[:, 0]
        clipped = values.clamp(before - value.clip, before + value.clip)
        error = torch.maximum((values - targets).square(), (clipped - targets).square()).mean()
        (gradient,) = torch.autograd.grad(value.weight * error, state.critic.weights)
        steps = [(state.critic_optimizer, gradient, context.critic_lr)]
        metrics["value_loss"] = error.detach()
        if actor:
            log_probs, entropy = state.policy.log_prob_and_entropy(inputs, actor.actions[rows])
            log_ratio, advantages = log_probs - actor.log_probs[rows], actor.advantages[index]
            ratio = log_ratio.exp()
            loss = -torch.minimum(ratio * advantages, ratio.clamp(1 - actor.clip, 1 + actor.clip) * advantages).mean()
            (gradient,) = torch.autograd.grad(loss - actor.entropy_weight * entropy, state.policy.actor.weights)
            steps.append((state.actor_optimizer, gradient, context.actor_lr))
            metrics |= {"policy_loss": loss.detach(), "approx_kl": (ratio - 1 - log_ratio).detach().mean()}
        metrics["grad_norm"] = clipped_step(steps, context.config.max_grad_norm)
        if not math.isfinite(metrics["grad_norm"]):
            break
    return metrics

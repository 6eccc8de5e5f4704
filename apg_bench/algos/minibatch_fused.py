"""The gradients of `minibatch.py`, each from one kernel and one matrix product a layer. A thread is a row."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.policy import HALF_LOG_TAU
from apg_bench.algos.minibatch import ActorBatch, AutogradGradients, ValueBatch
from apg_bench.algos.state import TrainState
from apg_bench.bridge.launch import UNTAPED, Launcher
from apg_bench.engines.fused.network import WeightGradient, records, warp_network
from apg_bench.tasks.warp_task import vector


class FusedGradients(AutogradGradients):
    """A returned gradient is overwritten by the next call."""

    def __init__(self, state: TrainState, rows: int) -> None:
        super().__init__(state)
        self.rows = rows
        self._ratios, self._surrogates, self._errors = torch.empty(3, rows, device=state.critic.weights.device)

    def actor(self, batch: ActorBatch, rows: Tensor, advantages: Tensor) -> Tensor:
        data = batch.inputs, batch.actions, batch.log_probs, advantages
        return self._actor(rows, *data, batch.clip, batch.entropy_weight, self._ratios, self._surrogates)

    def critic(self, batch: ValueBatch, rows: Tensor) -> Tensor:
        return self._critic(rows, batch.inputs, batch.targets, batch.values, batch.clip, batch.weight, self._errors)

    @functools.cached_property
    def _actor(self) -> Callable[..., Tensor]:
        return _gradient_function(actor_kernel, self.state.policy.actor, self.rows)

    @functools.cached_property
    def _critic(self) -> Callable[..., Tensor]:
        return _gradient_function(critic_kernel, self.state.critic, self.rows)


def _gradient_function(kernel_for: Any, network: Network, rows: int) -> Callable[..., Tensor]:
    architecture, weights = network.architecture, network.weights.detach()
    structs, launch = warp_network(architecture), Launcher(kernel_for(architecture), weights.device)
    activations = records(structs.Activations, rows, device=weights.device)
    deltas = records(structs.Deltas, rows, device=weights.device)
    weight_gradient = WeightGradient(architecture, activations, deltas, torch.empty_like(weights))

    def gradient(*arguments: Any) -> Tensor:
        launch(rows, weights, activations, deltas, *arguments)
        return weight_gradient()

    return gradient


@functools.cache
def actor_kernel(architecture: Architecture) -> wp.Kernel:
    network, outputs, LOG_STD = warp_network(architecture), architecture.outputs, architecture.offset("log_std")
    Activations, Deltas, Input, Action = network.Activations, network.Deltas, vector(architecture.inputs), vector(outputs)
    forward, backward, std = network.forward, network.backward, network.std

    @wp.kernel(**UNTAPED)
    def ppo_actor(
        weights: wp.array[float],
        activations: wp.array[Activations],
        deltas: wp.array[Deltas],
        rows: wp.array[wp.int64],
        inputs: wp.array[Input],
        actions: wp.array[Action],
        log_probs: wp.array[float],
        advantages: wp.array[float],
        clip: float,
        entropy_weight: float,
        ratios: wp.array[float],
        surrogates: wp.array[float],
    ) -> None:
        i = wp.tid()
        row, share, sigma = int(rows[i]), 1.0 / float(rows.shape[0]), std(weights)
        kept, mean = forward(weights, inputs[row])
        normal = wp.cw_div(actions[row] - mean, sigma)
        log_prob = -0.5 * wp.length_sq(normal)
        for k in range(outputs):
            log_prob -= weights[LOG_STD + k] + HALF_LOG_TAU
        ratio = wp.exp(log_prob - log_probs[row])
        free, clipped = ratio * advantages[i], wp.clamp(ratio, 1.0 - clip, 1.0 + clip) * advantages[i]
        d_log_prob = wp.where(free > clipped, 0.0, -free * share)
        d_log_std = (wp.cw_mul(normal, normal) - Action(1.0)) * d_log_prob - Action(entropy_weight * share)
        activations[i] = kept
        deltas[i] = backward(weights, kept, wp.cw_div(normal, sigma) * d_log_prob, d_log_std)
        ratios[i] = ratio
        surrogates[i] = wp.min(free, clipped)

    return ppo_actor


@functools.cache
def critic_kernel(architecture: Architecture) -> wp.Kernel:
    network = warp_network(architecture)
    Activations, Deltas, Input, Value = network.Activations, network.Deltas, vector(architecture.inputs), vector(1)
    forward, backward = network.forward, network.backward

    @wp.kernel(**UNTAPED)
    def fit_critic(
        weights: wp.array[float],
        activations: wp.array[Activations],
        deltas: wp.array[Deltas],
        rows: wp.array[wp.int64],
        inputs: wp.array[Input],
        targets: wp.array[float],
        before: wp.array[float],
        clip: float,
        weight: float,
        errors: wp.array[float],
    ) -> None:
        i = wp.tid()
        row = int(rows[i])
        kept, value = forward(weights, inputs[row])
        free = value[0] - targets[row]
        clipped = wp.clamp(value[0], before[row] - clip, before[row] + clip) - targets[row]
        d_value = wp.where(wp.abs(clipped) > wp.abs(free), 0.0, 2.0 * weight * free / float(rows.shape[0]))
        activations[i] = kept
        deltas[i] = backward(weights, kept, Value(d_value), Value())
        errors[i] = wp.max(free * free, clipped * clipped)

    return fit_critic

"""All of `minibatch.descend` in one CPU kernel. Its small steps cost more to dispatch than to compute."""

import functools
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.agent.adam import Adam
from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.policy import HALF_LOG_TAU
from apg_bench.algos.base import Context, Metrics
from apg_bench.algos.minibatch import ActorBatch, ValueBatch
from apg_bench.algos.state import TrainState
from apg_bench.bridge.launch import Launcher
from apg_bench.released.network import KERNEL_OPTIONS, Floats, WarpNetwork, warp_network
from apg_bench.tasks.warp_task import vector

ROWS = 32
METRICS = ("value_loss", "policy_loss", "approx_kl", "grad_norm")


def descend_in_one_kernel(
    state: TrainState, context: Context, order: Tensor, value: ValueBatch, actor: ActorBatch | None
) -> Metrics:
    if "descend" not in context.scratch:
        kernel = descent_kernel(state.policy.actor.architecture, state.critic.architecture, actor is not None)
        buffers = [buffers_for(network) for network in (state.critic, state.policy.actor)]
        context.scratch["descend"] = Launcher(kernel, order.device), *buffers
    launch, critic_buffers, actor_buffers = context.scratch["descend"]
    adam, metrics = context.config.adam, torch.zeros(len(METRICS))
    batch = actor or ActorBatch(value.inputs, value.targets, order, 0.0, 0.0)  # Stand-ins that are never read.
    launch(
        1,
        *(order, value.inputs.contiguous(), value.targets, value.values, value.clip, value.weight),
        *(batch.actions.contiguous(), batch.log_probs, batch.advantages, batch.clip, batch.entropy_weight),
        *(*critic_buffers, *_trained(state.critic, state.critic_optimizer), context.critic_lr),
        *(*actor_buffers, *_trained(state.policy.actor, state.actor_optimizer), context.actor_lr),
        *(adam.beta1, adam.beta2, adam.eps, context.config.max_grad_norm, metrics),
    )
    return dict(zip(METRICS, metrics.tolist(), strict=True))


def buffers_for(network: Network) -> tuple[Tensor, Tensor]:
    """A buffer for the packed weights, and scratch for `ROWS` rows."""
    sizes = warp_network(network.architecture, ROWS)
    return torch.empty(sizes.packed_size), torch.zeros(sizes.scratch_size)


def _trained(network: Network, optimizer: Adam) -> tuple[Tensor, ...]:
    return network.weights, optimizer.momentum, optimizer.velocity, optimizer.steps


def _optimizer(network: WarpNetwork) -> tuple[Any, Any]:
    """The squared norm of the gradient in `scratch`, and Adam's step along it."""

    @wp.func_native(f"return apg::dot_product<{network.size}>(scratch.data, scratch.data);")
    def squared_norm(scratch: Floats) -> float: ...

    @wp.func_native(f"""
        const double count = ++steps.data[0];
        const float rate = lr / (1 - pow((double)beta1, count)), unbias = 1 / (1 - pow((double)beta2, count));
        apg::each<{network.size}>([&](auto at) {{
            const auto gradient = at(scratch.data) * scale;
            at(momentum.data) += (gradient - at(momentum.data)) * (1 - beta1);
            at(velocity.data) += (gradient * gradient - at(velocity.data)) * (1 - beta2);
            at(weights.data) -= rate * at(momentum.data) / (apg::square_root(at(velocity.data) * unbias) + eps);
        }});
    """)
    def adam(
        scratch: Floats, weights: Floats, momentum: Floats, velocity: Floats, steps: Floats,
        lr: float, scale: float, beta1: float, beta2: float, eps: float,
    ) -> None: ...  # fmt: skip

    return squared_norm, adam


def _gradient(network: WarpNetwork, Input: Any) -> tuple[Any, Any, Any]:
    """What comes before and after a loss: the start of a minibatch, and a chunk's forward and backward pass."""
    pack, clear_gradient = network.pack, network.clear_gradient
    set_input, accumulate = network.set_input, network.accumulate
    forward, backward = network.sweep("forward", ROWS, True), network.sweep("backward", ROWS, False)

    @wp.func
    def begin(weights: Floats, packed: Floats, scratch: Floats) -> None:
        pack(weights, packed)
        clear_gradient(scratch)

    @wp.func
    def predict(packed: Floats, scratch: Floats, inputs: wp.array[Input], rows: wp.array[wp.int64], first: int) -> None:
        for i in range(ROWS):
            set_input(scratch, i, inputs[int(rows[wp.min(first + i, rows.shape[0] - 1)])])
        forward(packed, scratch, 0)

    @wp.func
    def learn(packed: Floats, scratch: Floats) -> None:
        backward(packed, scratch, 0)
        accumulate(scratch)

    return begin, predict, learn


@functools.cache
def _value_gradient(architecture: Architecture) -> Any:
    network, Input, Value = warp_network(architecture, ROWS), vector(architecture.inputs), vector(1)
    begin, predict, learn = _gradient(network, Input)
    output, set_output_gradient = network.output, network.set_output_gradient

    @wp.func
    def value_gradient(
        weights: Floats, packed: Floats, scratch: Floats, rows: wp.array[wp.int64], inputs: wp.array[Input],
        targets: Floats, before: Floats, clip: float, weight: float,
    ) -> float:  # fmt: skip
        share, loss = 1.0 / float(rows.shape[0]), float(0.0)  # noqa: UP018
        begin(weights, packed, scratch)
        for first in range(0, rows.shape[0], ROWS):
            predict(packed, scratch, inputs, rows, first)
            for i in range(ROWS):
                d_value = float(0.0)  # noqa: UP018
                if first + i < rows.shape[0]:
                    row, value = int(rows[first + i]), output(packed, scratch, i)[0]
                    free = value - targets[row]
                    clipped = wp.clamp(value, before[row] - clip, before[row] + clip) - targets[row]
                    d_value = wp.where(wp.abs(clipped) > wp.abs(free), 0.0, 2.0 * weight * free * share)
                    loss += wp.max(free * free, clipped * clipped) * share
                set_output_gradient(scratch, i, Value(d_value))
            learn(packed, scratch)
        return loss

    return value_gradient


@functools.cache
def _actor_gradient(architecture: Architecture) -> Any:
    network = warp_network(architecture, ROWS)
    Input, Action = vector(architecture.inputs), vector(architecture.outputs)
    begin, predict, learn = _gradient(network, Input)
    output, set_output_gradient = network.output, network.set_output_gradient
    log_std, std, add_log_std_gradient = network.log_std, network.std, network.add_log_std_gradient

    @wp.func
    def actor_gradient(
        weights: Floats, packed: Floats, scratch: Floats, rows: wp.array[wp.int64], inputs: wp.array[Input],
        actions: wp.array[Action], log_probs: Floats, advantages: Floats, clip: float, entropy_weight: float,
    ) -> wp.vec2:  # fmt: skip
        """Returns the surrogate loss and the approximate KL divergence."""
        share, metrics = 1.0 / float(rows.shape[0]), wp.vec2()
        begin(weights, packed, scratch)
        add_log_std_gradient(scratch, Action(-entropy_weight))
        sigma, log_scale = std(packed), wp.dot(log_std(packed) + Action(HALF_LOG_TAU), Action(1.0))
        for first in range(0, rows.shape[0], ROWS):
            predict(packed, scratch, inputs, rows, first)
            for i in range(ROWS):
                d_mean = Action()
                if first + i < rows.shape[0]:
                    row, advantage = int(rows[first + i]), advantages[first + i]
                    normal = wp.cw_div(actions[row] - output(packed, scratch, i), sigma)
                    log_ratio = -0.5 * wp.length_sq(normal) - log_scale - log_probs[row]
                    ratio = wp.exp(log_ratio)
                    free, clipped = ratio * advantage, wp.clamp(ratio, 1.0 - clip, 1.0 + clip) * advantage
                    d_log_prob = wp.where(free > clipped, 0.0, -free * share)
                    d_mean = wp.cw_div(normal, sigma) * d_log_prob
                    add_log_std_gradient(scratch, (wp.cw_mul(normal, normal) - Action(1.0)) * d_log_prob)
                    metrics += wp.vec2(-wp.min(free, clipped), ratio - 1.0 - log_ratio) * share
                set_output_gradient(scratch, i, d_mean)
            learn(packed, scratch)
        return metrics

    return actor_gradient


@functools.cache
def descent_kernel(actor: Architecture, critic: Architecture, with_actor: bool) -> wp.Kernel:
    Input, Action = vector(actor.inputs), vector(actor.outputs)
    value_gradient, actor_gradient = _value_gradient(critic), _actor_gradient(actor)
    critic_norm, critic_adam = _optimizer(warp_network(critic, ROWS))
    actor_norm, actor_adam = _optimizer(warp_network(actor, ROWS))

    @wp.kernel(**KERNEL_OPTIONS)
    def descend(
        order: wp.array2d[wp.int64], inputs: wp.array[Input],
        targets: Floats, values: Floats, value_clip: float, value_weight: float,
        actions: wp.array[Action], log_probs: Floats, advantages: wp.array2d[float], clip: float, entropy: float,
        # The critic's buffers, weights and optimiser; then the actor's.
        c_packed: Floats, c_scratch: Floats, c_weights: Floats, c_m: Floats, c_v: Floats, c_t: Floats, c_lr: float,
        a_packed: Floats, a_scratch: Floats, a_weights: Floats, a_m: Floats, a_v: Floats, a_t: Floats, a_lr: float,
        beta1: float, beta2: float, eps: float, max_norm: float, metrics: Floats,
    ) -> None:  # fmt: skip
        for index in range(order.shape[0]):
            rows = order[index]
            metrics[0] = value_gradient(
                c_weights, c_packed, c_scratch, rows, inputs, targets, values, value_clip, value_weight
            )
            squared = critic_norm(c_scratch)
            if wp.static(with_actor):
                measured = actor_gradient(
                    a_weights, a_packed, a_scratch, rows, inputs, actions, log_probs, advantages[index], clip, entropy
                )
                metrics[1] = measured[0]
                metrics[2] = measured[1]
                squared += actor_norm(a_scratch)
            metrics[3] = wp.sqrt(squared)
            if not wp.isfinite(squared):
                return
            scale = wp.min(1.0, max_norm / (metrics[3] + 1e-6))
            critic_adam(c_scratch, c_weights, c_m, c_v, c_t, c_lr, scale, beta1, beta2, eps)
            if wp.static(with_actor):
                actor_adam(a_scratch, a_weights, a_m, a_v, a_t, a_lr, scale, beta1, beta2, eps)

    return descend

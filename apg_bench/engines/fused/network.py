"""`agent.network.Network` as Warp functions on one input, and its weight gradient over many."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
import warp as wp
from torch import Tensor

from apg_bench.agent.network import LAYER_NORM_EPS, Architecture
from apg_bench.engines.fused import simd
from apg_bench.tasks.warp_task import vector


@dataclass(frozen=True)
class WarpNetwork:
    Activations: Any  # What the forward pass keeps for the backward pass.
    Deltas: Any  # The loss's gradient in each vector of parameters, in their storage order.
    forward: Any  # (weights, inputs) -> Activations, outputs
    backward: Any  # (weights, Activations, d_outputs, d_log_std) -> Deltas
    input_gradient: Any  # (weights, Deltas) -> d_inputs
    std: Any  # (weights) -> exp(log_std)


@functools.cache
def warp_network(architecture: Architecture) -> WarpNetwork:
    inputs, width, outputs = architecture.inputs, architecture.width, architecture.outputs
    Input, Output = vector(inputs), vector(outputs)
    W1, W2, W3, FIRST, SECOND, BIAS, LOG_STD = map(architecture.offset, architecture.shapes)
    load_output = simd.load(outputs)
    from_inputs, to_inputs = simd.combine(inputs, width), simd.project(inputs, width)
    from_outputs, to_outputs = simd.combine(outputs, width), simd.project(outputs, width)
    from_hidden, to_hidden = simd.combine(width, width), simd.project(width, width)
    Layer, LayerDeltas, activate, deactivate = (_normed_layer if architecture.layer_norm else _plain_layer)(width)

    @wp.struct
    class Activations:
        first: Layer
        second: Layer
        inputs: Input

    @wp.struct
    class Deltas:
        first: LayerDeltas
        second: LayerDeltas
        bias: Output
        log_std: Output

    @wp.func
    def forward(weights: wp.array[float], x: Input) -> tuple[Activations, Output]:
        first = activate(weights, FIRST, from_inputs(weights, W1, x))
        second = activate(weights, SECOND, from_hidden(weights, W2, first.hidden))
        return Activations(first, second, x), to_outputs(weights, W3, second.hidden) + load_output(weights, BIAS)

    @wp.func
    def backward(weights: wp.array[float], kept: Activations, d_outputs: Output, d_log_std: Output) -> Deltas:
        second = deactivate(weights, SECOND, kept.second, from_outputs(weights, W3, d_outputs))
        first = deactivate(weights, FIRST, kept.first, to_hidden(weights, W2, second.bias))
        return Deltas(first, second, d_outputs, d_log_std)

    @wp.func
    def input_gradient(weights: wp.array[float], deltas: Deltas) -> Input:
        return to_inputs(weights, W1, deltas.first.bias)

    @wp.func
    def std(weights: wp.array[float]) -> Output:
        result = Output()
        for i in range(outputs):
            result[i] = wp.exp(weights[LOG_STD + i])
        return result

    return WarpNetwork(Activations, Deltas, forward, backward, input_gradient, std)


@functools.cache
def _plain_layer(width: int) -> tuple[Any, ...]:
    Hidden, load, tanh = vector(width), simd.load(width), simd.tanh(width)

    @wp.struct
    class Layer:
        hidden: Hidden

    @wp.struct
    class LayerDeltas:
        bias: Hidden

    @wp.func
    def activate(weights: wp.array[float], start: int, product: Hidden) -> Layer:
        return Layer(tanh(product + load(weights, start)))

    @wp.func
    def deactivate(weights: wp.array[float], start: int, kept: Layer, d_hidden: Hidden) -> LayerDeltas:
        return LayerDeltas(d_hidden - wp.cw_mul(d_hidden, wp.cw_mul(kept.hidden, kept.hidden)))

    return Layer, LayerDeltas, activate, deactivate


@functools.cache
def _normed_layer(width: int) -> tuple[Any, ...]:
    Hidden, load, tanh = vector(width), simd.load(width), simd.tanh(width)

    @wp.struct
    class Layer:
        hidden: Hidden
        unit: Hidden
        inverse_std: float

    @wp.struct
    class LayerDeltas:
        bias: Hidden
        gain: Hidden
        shift: Hidden

    @wp.func
    def centre(x: Hidden) -> Hidden:
        return x - Hidden(wp.dot(x, Hidden(1.0)) / float(width))

    @wp.func
    def activate(weights: wp.array[float], start: int, product: Hidden) -> Layer:
        centred = centre(product + load(weights, start))
        inverse_std = 1.0 / wp.sqrt(wp.length_sq(centred) / float(width) + LAYER_NORM_EPS)
        unit = centred * inverse_std
        hidden = tanh(wp.cw_mul(unit, load(weights, start + width)) + load(weights, start + 2 * width))
        return Layer(hidden, unit, inverse_std)

    @wp.func
    def deactivate(weights: wp.array[float], start: int, kept: Layer, d_hidden: Hidden) -> LayerDeltas:
        d_shift = d_hidden - wp.cw_mul(d_hidden, wp.cw_mul(kept.hidden, kept.hidden))
        d_unit = wp.cw_mul(d_shift, load(weights, start + width))
        d_bias = (centre(d_unit) - kept.unit * (wp.dot(d_unit, kept.unit) / float(width))) * kept.inverse_std
        return LayerDeltas(d_bias, wp.cw_mul(d_shift, kept.unit), d_shift)

    return Layer, LayerDeltas, activate, deactivate


def records(struct: Any, *shape: int, device: torch.device) -> Tensor:
    """Room for an array of one of these structs: [*shape, floats]. Each record starts a cache line."""
    return torch.empty(*shape, -(-wp.types.type_size_in_bytes(struct) // 64) * 16, device=device)


class WeightGradient:
    """The flat gradient from rows of activations and deltas: one matrix product a layer."""

    def __init__(self, architecture: Architecture, activations: Tensor, deltas: Tensor, out: Tensor) -> None:
        """`activations` and `deltas` are [rows, floats]; the views into them are made once."""
        width, inputs, outputs = architecture.width, architecture.inputs, architecture.outputs
        layer = 2 * width + 1 if architecture.layer_norm else width
        layer_deltas = 3 * width if architecture.layer_norm else width
        kept, gradients = activations.T, architecture.unpack(out)
        self.out = out
        self.products = [
            (kept[2 * layer : 2 * layer + inputs], deltas[:, :width], gradients["w1"]),
            (kept[:width], deltas[:, layer_deltas : layer_deltas + width], gradients["w2"]),
            (deltas.T[2 * layer_deltas :][:outputs], activations[:, layer : layer + width], gradients["w3"]),
        ]
        self.vectors = out[architecture.offset("first") :]
        self.deltas, self.ones = deltas[:, : len(self.vectors)].T, deltas.new_ones(len(deltas))

    def __call__(self) -> Tensor:
        for left, right, gradient in self.products:
            torch.mm(left, right, out=gradient)
        torch.mv(self.deltas, self.ones, out=self.vectors)
        return self.out

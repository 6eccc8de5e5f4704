"""Minibatch updates of wide networks, against the core's best matrix-multiply rate."""

import itertools
import time
from collections.abc import Iterator
from functools import partial

import torch

from apg_bench.algos.base import shuffled_minibatches
from apg_bench.algos.minibatch import descend
from apg_bench.config.composer import Composer
from apg_bench.runs.learner import Learner
from benchmarks.rounds import Row, Run, compare, take_turns

ROWS, MINIBATCH = 8192, 1024


def matmul_rate(seed: int = 0) -> Run:
    """GFLOP/s, at the best of three sizes and two libraries. On some AMD cores oneDNN is twice as fast as `mm`."""
    rates = []
    for size in 256, 512, 1024:
        matrix, count = torch.randn(size, size), 8 * (1024 // size) ** 3
        products = [partial(torch.mm, matrix, matrix, out=torch.zeros(size, size))]
        if torch.backends.mkldnn.is_available():
            products.append(partial(torch.nn.functional.linear, matrix.to_mkldnn(), matrix.to_mkldnn()))
        for product in products:
            began = time.perf_counter()
            for _ in range(count):
                product()
            rates.append(2e-9 * size**3 * count / (time.perf_counter() - began))
    return {"rate": max(rates)}


def update_rate(learner: Learner, seed: int) -> Run:
    """GFLOP/s of PPO's epochs. Only the matrix products count as work, and all of the time does."""
    state, context, epochs = learner.state, learner.context, 8
    order = shuffled_minibatches(ROWS, epochs, ROWS // MINIBATCH, state.generators["minibatches"])
    batches = learner.algorithm.batches(context.collect(state), state, order, context)  # type: ignore[attr-defined]
    began = time.perf_counter()
    descend(state, context, order, *batches)
    seconds, products = time.perf_counter() - began, 0
    for shape in state.policy.actor.architecture, state.critic.architecture:
        sizes = [before * after for before, after in itertools.pairwise((shape.inputs, *shape.widths, shape.outputs))]
        products += 3 * sum(sizes) - sizes[0]  # Forward, the weights' gradient, and back to all but the input.
    return {"rate": 2e-9 * products * ROWS * epochs / seconds}


def updates() -> Iterator[Row]:
    for width, activation, layer_norm in (
        (128, "tanh", False),
        (256, "tanh", False),
        (128, "elu", True),
        (256, "elu", True),
    ):
        network = f"network.width={width}", f"network.activation={activation}", f"network.layer_norm={layer_norm}"
        overrides = ["env=half_cheetah", "algo=ppo", "device=cpu", "threads=1", f"num_envs={ROWS // 128}", *network]
        learner = Learner(Composer(None).grid(overrides).jobs[0].config)
        ours, best = take_turns(partial(update_rate, learner), matmul_rate, rounds=5)
        name = f"GFLOP/s of minibatch updates, {width} wide, {activation}{' with LayerNorm' * layer_norm}"
        yield compare(f"{name}: against matrix products", ours, best)

"""`gae.estimate` in one CPU kernel, which saves about a hundred small PyTorch operations an update."""

import functools

import torch
import warp as wp
from torch import Tensor

from apg_bench.agent.network import Architecture
from apg_bench.algos.base import Context
from apg_bench.algos.gae import Estimates
from apg_bench.algos.state import TrainState
from apg_bench.bridge.launch import Launcher
from apg_bench.engines.base import Trajectory
from apg_bench.released.minibatch_fused import ROWS, buffers_for
from apg_bench.released.network import KERNEL_OPTIONS, Floats, warp_network
from apg_bench.tasks.warp_task import vector


def estimate_in_one_kernel(
    trajectory: Trajectory, rewards: Tensor, state: TrainState, context: Context, lam: float
) -> Estimates:
    critic, normalizer, (steps, num_envs) = state.critic, state.policy.normalizer, rewards.shape
    if "gae" not in context.scratch:
        context.scratch["gae"] = Launcher(gae_kernel(critic.architecture), rewards.device), buffers_for(critic)
    launch, buffers = context.scratch["gae"]
    rows = steps * num_envs
    estimates = Estimates(torch.empty(rows, critic.architecture.inputs), torch.empty(rows), torch.empty(rows))
    launch(
        1,
        *(critic.weights, *buffers, normalizer.shift, normalizer.scale),
        *(trajectory.obs, trajectory.next_obs, rewards, trajectory.terminated, trajectory.done),
        *(context.config.gamma, lam, *estimates),
    )
    return estimates


@functools.cache
def gae_kernel(critic: Architecture) -> wp.Kernel:
    network, Obs = warp_network(critic, ROWS), vector(critic.inputs)
    pack, as_input, set_input, output = network.pack, network.as_input, network.set_input, network.output
    forward, forward_one = network.sweep("forward", ROWS, True), network.sweep("forward", 1, True)

    @wp.kernel(**KERNEL_OPTIONS)
    def estimate(
        weights: Floats, packed: Floats, scratch: Floats, shifts: Floats, scales: Floats,
        obs: wp.array2d[Obs], next_obs: wp.array2d[Obs], rewards: wp.array2d[float],
        terminated: wp.array2d[wp.bool], done: wp.array2d[wp.bool],
        gamma: float, lam: float, inputs: wp.array[Obs], values: Floats, advantages: Floats,
    ) -> None:  # fmt: skip
        steps, num_envs, shift, scale = obs.shape[0], obs.shape[1], as_input(shifts), as_input(scales)
        pack(weights, packed)
        for first in range(0, values.shape[0], ROWS):
            last = wp.min(first + ROWS, values.shape[0])
            for row in range(first, last):
                inputs[row] = wp.cw_mul(obs[row // num_envs, row % num_envs] - shift, scale)
                set_input(scratch, row - first, inputs[row])
            forward(packed, scratch, 0)
            for row in range(first, last):
                values[row] = output(packed, scratch, row - first)[0]

        for row in range(values.shape[0] - 1, -1, -1):
            t, env, beyond = row // num_envs, row % num_envs, 0.0
            if t + 1 < steps and not done[t, env]:
                beyond = values[row + num_envs] + lam * advantages[row + num_envs]
            elif not terminated[t, env]:
                set_input(scratch, 0, wp.cw_mul(next_obs[t, env] - shift, scale))
                forward_one(packed, scratch, 0)
                beyond = output(packed, scratch, 0)[0]
            advantages[row] = rewards[t, env] + gamma * beyond - values[row]

    return estimate

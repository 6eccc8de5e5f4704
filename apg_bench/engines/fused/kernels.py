"""A rollout and its gradient. Arrays are [time, env].

A thread takes a group of envs, a tile of them at a time, and loops over time: a tile's envs share each load
of the weights. Where `activations` is empty, the backward pass computes them again, a few steps at a time.
"""

import functools
from typing import Any

import warp as wp

from apg_bench.agent.network import Architecture
from apg_bench.engines.fused.network import KERNEL_OPTIONS, Floats, WarpNetwork, warp_network
from apg_bench.tasks.warp_task import StepFunctions, vector

CHUNK = 8  # Steps whose activations are kept at once.


def tiled_network(architecture: Architecture, tile: int) -> WarpNetwork:
    return warp_network(architecture, CHUNK * tile)


@functools.cache
def clipped_step(task: StepFunctions) -> Any:
    State, Action, Constants = vector(task.state_dim), vector(task.action_dim), task.constants
    step, action_dim = task.step, task.action_dim

    @wp.func
    def clip_and_step(state: State, action: Action, constants: Constants) -> tuple[State, float, bool]:
        clipped = Action()
        for i in range(action_dim):
            clipped[i] = wp.clamp(action[i], -1.0, 1.0)
        after, reward, success = step(state, clipped, constants)
        return after, reward, success

    return clip_and_step


@functools.cache
def pack_kernel(architecture: Architecture, tile: int) -> wp.Kernel:
    pack = tiled_network(architecture, tile).pack

    @wp.kernel(**KERNEL_OPTIONS)
    def pack_weights(weights: Floats, packed: Floats) -> None:
        pack(weights, packed)

    return pack_weights


@functools.cache
def forward_kernel(task: StepFunctions, architecture: Architecture, tile: int) -> wp.Kernel:
    State, Obs, Action = vector(task.state_dim), vector(task.obs_dim), vector(task.action_dim)
    Constants, step, observe = task.constants, clipped_step(task), task.observe
    network = tiled_network(architecture, tile)
    forward, as_input, set_input = network.sweep("forward", tile, True), network.as_input, network.set_input
    output, std, keep = network.output, network.std, network.keep

    @wp.kernel(**KERNEL_OPTIONS)
    def roll_forward(
        first_group: int,
        group_size: int,
        scratches: wp.array2d[float],
        constants: Constants,
        packed: Floats,
        shifts: Floats,
        scales: Floats,
        noise: wp.array2d[Action],
        states: wp.array2d[State],
        actions: wp.array2d[Action],
        dones: wp.array2d[wp.bool],
        activations: wp.array3d[float],
        observations: wp.array2d[Obs],
        next_observations: wp.array2d[Obs],
        rewards: wp.array2d[float],
        successes: wp.array2d[wp.bool],
        horizon: int,
        terminate: bool,
        starts: wp.array2d[State],
        env_states: wp.array[State],
        ages: wp.array[int],
        used: wp.array[int],
    ) -> None:
        group = first_group + wp.tid()
        shift, scale = as_input(shifts), as_input(scales)
        scratch, sigma, end = scratches[group], std(packed), wp.min((group + 1) * group_size, noise.shape[1])
        for first in range(group * group_size, end, tile):
            last = wp.min(first + tile, end)
            for t in range(noise.shape[0]):
                for env in range(first, last):
                    obs = observe(env_states[env], constants)
                    observations[t, env] = obs
                    set_input(scratch, env - first, wp.cw_mul(obs - shift, scale))
                forward(packed, scratch, 0)
                for env in range(first, last):
                    state = env_states[env]
                    action = output(packed, scratch, env - first) + wp.cw_mul(sigma, noise[t, env])
                    if activations.shape[0] > 0:
                        keep(scratch, env - first, activations[t, env])
                    states[t, env] = state
                    actions[t, env] = action
                    after, reward, success = step(state, action, constants)
                    done = (success and terminate) or ages[env] + 1 >= horizon
                    next_observations[t, env] = observe(after, constants)
                    rewards[t, env] = reward
                    successes[t, env] = success
                    dones[t, env] = done
                    if done:
                        env_states[env] = starts[wp.min(used[env], starts.shape[0] - 1), env]
                        ages[env] = 0
                        used[env] = used[env] + 1
                    else:
                        env_states[env] = after
                        ages[env] = ages[env] + 1

    return roll_forward


@functools.cache
def backward_kernel(task: StepFunctions, architecture: Architecture, tile: int) -> wp.Kernel:
    State, Obs, Action = vector(task.state_dim), vector(task.obs_dim), vector(task.action_dim)
    Constants, step, observe = task.constants, clipped_step(task), task.observe
    network = tiled_network(architecture, tile)
    forward, backward = network.sweep("forward", CHUNK * tile, False), network.sweep("backward", tile, True)
    as_input, set_input, recall = network.as_input, network.set_input, network.recall
    set_output_gradient, States = network.set_output_gradient, wp.types.matrix((tile, task.state_dim), float)
    input_gradient, add_log_std_gradient = network.input_gradient, network.add_log_std_gradient
    clear_gradient, accumulate, std = network.clear_gradient, network.accumulate, network.std

    # The gradients of these two scalars are the task's vector-Jacobian products.
    @wp.func
    def weighted_step(state: State, action: Action, c: Constants, d_after: State, d_reward: float) -> float:
        after, reward, _success = step(state, action, c)
        return wp.dot(after, d_after) + reward * d_reward

    @wp.func
    def weighted_obs(state: State, c: Constants, d_obs: Obs) -> float:
        return wp.dot(observe(state, c), d_obs)

    @wp.func
    def through_observe(state: State, c: Constants, d_obs: Obs) -> State:
        d_state, _c, _d_obs = wp.grad(weighted_obs)(state, c, d_obs)
        return d_state

    @wp.kernel(**KERNEL_OPTIONS)
    def roll_backward(
        first_group: int,
        group_size: int,
        scratches: wp.array2d[float],
        constants: Constants,
        packed: Floats,
        shifts: Floats,
        scales: Floats,
        noise: wp.array2d[Action],
        states: wp.array2d[State],
        actions: wp.array2d[Action],
        dones: wp.array2d[wp.bool],
        activations: wp.array3d[float],
        seg: int,
        d_rewards: wp.array2d[float],
        d_next_obs: wp.array2d[Obs],  # Empty if no loss reads the observations.
    ) -> None:
        group, steps = first_group + wp.tid(), noise.shape[0]
        shift, scale = as_input(shifts), as_input(scales)
        scratch, sigma, end = scratches[group], std(packed), wp.min((group + 1) * group_size, noise.shape[1])
        clear_gradient(scratch)
        for first in range(group * group_size, end, tile):
            last = wp.min(first + tile, end)
            d_states = States()  # The adjoint that each env carries back in time.
            for begin in range((steps - 1) // CHUNK * CHUNK, -1, -CHUNK):
                # Rows past the last step or env get no gradient, and so add nothing.
                for row in range(CHUNK * tile):
                    when, which = wp.min(begin + row // tile, steps - 1), wp.min(first + row % tile, last - 1)
                    set_input(scratch, row, wp.cw_mul(observe(states[when, which], constants) - shift, scale))
                    set_output_gradient(scratch, row, Action())
                    if activations.shape[0] > 0:
                        recall(scratch, row, activations[when, which])
                if activations.shape[0] == 0:
                    forward(packed, scratch, 0)
                for t in range(begin + CHUNK - 1, begin - 1, -1):
                    rows, live = (t - begin) * tile, wp.where(t < steps, last, first)
                    is_cut = (t + 1) % seg == 0 or t + 1 == steps
                    for env in range(first, live):
                        state, action = states[t, env], actions[t, env]
                        d_after = wp.where(is_cut or dones[t, env], State(), d_states[env - first])
                        if d_next_obs.shape[0] > 0:  # noqa: SIM102
                            if wp.length_sq(d_next_obs[t, env]) != 0.0:
                                after, _reward, _success = step(state, action, constants)
                                d_after = d_after + through_observe(after, constants, d_next_obs[t, env])
                        d_state, d_action, _c, _d_after, _d_reward = wp.grad(weighted_step)(
                            state, action, constants, d_after, d_rewards[t, env]
                        )
                        d_states[env - first] = d_state
                        set_output_gradient(scratch, rows + env - first, d_action)
                        add_log_std_gradient(scratch, wp.cw_mul(d_action, wp.cw_mul(sigma, noise[t, env])))
                    backward(packed, scratch, rows)
                    for env in range(first, live):
                        d_obs = wp.cw_mul(input_gradient(scratch, rows + env - first), scale)
                        d_states[env - first] += through_observe(states[t, env], constants, d_obs)
                accumulate(scratch)

    return roll_backward


@functools.cache
def normalizer_kernel(obs_dim: int) -> wp.Kernel:
    """`Normalizer.update`, in place, on one CPU thread."""
    Obs, Doubles, Sums = vector(obs_dim), wp.array[wp.float64], wp.types.vector(obs_dim, wp.float64)

    @wp.kernel(**KERNEL_OPTIONS)
    def update_normalizer(
        obs: wp.array2d[Obs], count: Doubles, mean: Doubles, variance: Doubles, shift: Floats, scale: Floats
    ) -> None:
        centre, total, squares = Obs(), Sums(), Sums()
        for i in range(obs_dim):
            centre[i] = shift[i]
        for env in range(obs.shape[1]):
            env_total, env_squares = Obs(), Obs()
            for t in range(obs.shape[0]):
                centred = obs[t, env] - centre
                env_total = env_total + centred
                env_squares = env_squares + wp.cw_mul(centred, centred)
            total = total + Sums(env_total)
            squares = squares + Sums(env_squares)
        if not wp.isfinite(squares):
            return
        rows, one = wp.float64(obs.shape[0]) * wp.float64(obs.shape[1]), wp.float64(1.0)
        count[0] = count[0] + rows
        share = rows / count[0]
        for i in range(obs_dim):
            offset = total[i] / rows
            jump = offset + wp.float64(centre[i]) - mean[i]
            spread = wp.max(squares[i] / rows - offset * offset, wp.float64(0.0))
            variance[i] = variance[i] + share * (spread - variance[i] + jump * jump * (one - share))
            mean[i] = mean[i] + share * jump
            shift[i] = float(mean[i])
            scale[i] = float(one / wp.sqrt(variance[i] + wp.float64(1e-8)))

    return update_normalizer

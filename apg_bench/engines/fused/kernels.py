"""A rollout and its gradient. A thread is an env, and loops over time. Arrays are [time, env]."""

import functools
from typing import Any

import warp as wp

from apg_bench.agent.network import Architecture
from apg_bench.bridge.launch import UNTAPED
from apg_bench.engines.fused.network import warp_network
from apg_bench.tasks.warp_task import StepFunctions, vector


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
def forward_kernel(task: StepFunctions, architecture: Architecture) -> wp.Kernel:
    State, Obs, Action = vector(task.state_dim), vector(task.obs_dim), vector(task.action_dim)
    Constants, step, observe = task.constants, clipped_step(task), task.observe
    network = warp_network(architecture)
    Activations, forward, std = network.Activations, network.forward, network.std

    @wp.kernel(**UNTAPED)
    def roll_forward(
        first_env: int,
        constants: Constants,
        horizon: int,
        terminate: bool,
        weights: wp.array[float],
        shift: wp.array[Obs],
        scale: wp.array[Obs],
        noise: wp.array2d[Action],
        starts: wp.array2d[State],
        env_states: wp.array[State],
        ages: wp.array[int],
        used: wp.array[int],
        observations: wp.array2d[Obs],
        actions: wp.array2d[Action],
        rewards: wp.array2d[float],
        next_observations: wp.array2d[Obs],
        successes: wp.array2d[wp.bool],
        dones: wp.array2d[wp.bool],
        states: wp.array2d[State],
        activations: wp.array2d[Activations],  # Empty, unless a backward pass will follow.
    ) -> None:
        env = first_env + wp.tid()
        state, age, taken = State(env_states[env]), int(ages[env]), int(used[env])
        obs, sigma = observe(state, constants), std(weights)
        for t in range(noise.shape[0]):
            kept, mean = forward(weights, wp.cw_mul(obs - shift[0], scale[0]))
            if activations.shape[0] > 0:
                activations[t, env] = kept
            action = mean + wp.cw_mul(sigma, noise[t, env])
            states[t, env] = state
            observations[t, env] = obs
            actions[t, env] = action

            after, reward, success = step(state, action, constants)
            state = after
            obs = observe(state, constants)
            age += 1
            done = (success and terminate) or age >= horizon
            rewards[t, env] = reward
            next_observations[t, env] = obs
            successes[t, env] = success
            dones[t, env] = done
            if done:
                state = State(starts[wp.min(taken, starts.shape[0] - 1), env])
                obs = observe(state, constants)
                age = 0
                taken += 1
        env_states[env] = state
        ages[env] = age
        used[env] = taken

    return roll_forward


@functools.cache
def backward_kernel(task: StepFunctions, architecture: Architecture) -> wp.Kernel:
    State, Obs, Action = vector(task.state_dim), vector(task.obs_dim), vector(task.action_dim)
    Constants, step, observe = task.constants, clipped_step(task), task.observe
    network = warp_network(architecture)
    Activations, Deltas, std = network.Activations, network.Deltas, network.std
    backward, input_gradient = network.backward, network.input_gradient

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

    @wp.kernel(**UNTAPED)
    def roll_backward(
        first_env: int,
        constants: Constants,
        seg: int,
        weights: wp.array[float],
        scale: wp.array[Obs],
        noise: wp.array2d[Action],
        states: wp.array2d[State],
        actions: wp.array2d[Action],
        dones: wp.array2d[wp.bool],
        activations: wp.array2d[Activations],
        d_rewards: wp.array2d[float],
        d_next_obs: wp.array2d[Obs],  # Empty if no loss reads the observations.
        deltas: wp.array2d[Deltas],  # For this launch's envs only.
    ) -> None:
        env = first_env + wp.tid()
        steps, sigma = noise.shape[0], std(weights)
        d_state = State()
        for t in range(steps - 1, -1, -1):
            state, action = states[t, env], actions[t, env]
            if dones[t, env] or (t + 1) % seg == 0:
                d_state = State()
            if d_next_obs.shape[0] > 0:
                d_obs = d_next_obs[t, env]
                if wp.length_sq(d_obs) != 0.0:
                    after, _reward, _success = step(state, action, constants)
                    d_state = d_state + through_observe(after, constants, d_obs)
            d_before, d_action, _c, _d_state, _d_reward = wp.grad(weighted_step)(
                state, action, constants, d_state, d_rewards[t, env]
            )
            d_log_std = wp.cw_mul(d_action, wp.cw_mul(sigma, noise[t, env]))
            delta = backward(weights, activations[t, env], d_action, d_log_std)
            deltas[t, env - first_env] = delta
            d_seen = wp.cw_mul(input_gradient(weights, delta), scale[0])
            d_state = d_before + through_observe(state, constants, d_seen)

    return roll_backward

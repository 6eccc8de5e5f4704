"""A tile of envs through time: policy, step and reset."""

import functools
from typing import Any

import warp as wp

from apg_bench.released.layout import Layout
from apg_bench.released.network import Floats


@functools.cache
def forward_pass(layout: Layout) -> Any:
    network, (Record, Course, _) = layout.network, layout.structs
    Constants, step, observe = layout.task.constants, layout.step, layout.task.observe
    forward, as_input, set_input = network.sweep("forward", layout.tile, True), network.as_input, network.set_input
    output, std, keep = network.output, network.std, network.keep

    @wp.func
    def roll_forward(
        first: int, last: int, scratch: Floats, activations: wp.array3d[float], constants: Constants,
        record: Record, course: Course, horizon: int, terminate: bool,
    ) -> None:  # fmt: skip
        shift, scale, sigma = as_input(record.shift), as_input(record.scale), std(record.packed)
        for t in range(record.noise.shape[0]):
            for env in range(first, last):
                obs = observe(course.state[env], constants)
                course.obs[t, env] = obs
                set_input(scratch, env - first, wp.cw_mul(obs - shift, scale))
            forward(record.packed, scratch, 0)
            for env in range(first, last):
                state = course.state[env]
                action = output(record.packed, scratch, env - first) + wp.cw_mul(sigma, record.noise[t, env])
                if activations.shape[0] > 0:
                    keep(scratch, env - first, activations[t, env - first])
                record.states[t, env] = state
                record.actions[t, env] = action
                after, reward, success = step(state, action, constants)
                done = (success and terminate) or course.age[env] + 1 >= horizon
                course.next_obs[t, env] = observe(after, constants)
                course.rewards[t, env] = reward
                course.success[t, env] = success
                record.done[t, env] = done
                if done:
                    course.state[env] = course.starts[wp.min(course.used[env], course.starts.shape[0] - 1), env]
                    course.age[env] = 0
                    course.used[env] = course.used[env] + 1
                else:
                    course.state[env] = after
                    course.age[env] = course.age[env] + 1

    return roll_forward

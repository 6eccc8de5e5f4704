"""A tile of envs back through time, adding to the gradient in `scratch`."""

from typing import Any

import warp as wp

from apg_bench.released.layout import CHUNK, Layout
from apg_bench.released.network import Floats


def _vector_jacobian_products(layout: Layout) -> tuple[Any, Any]:
    """The scalar whose gradient is the step's product, and the product through the observation."""
    State, Obs, Action, Constants = layout.State, layout.Obs, layout.Action, layout.task.constants
    step, observe = layout.step, layout.task.observe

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

    return weighted_step, through_observe


def backward_pass(layout: Layout) -> Any:
    network, tile, (Record, _, Cotangents) = layout.network, layout.tile, layout.structs
    State, Action, States = layout.State, layout.Action, wp.types.matrix((tile, layout.task.state_dim), float)
    Constants, step, observe = layout.task.constants, layout.step, layout.task.observe
    weighted_step, through_observe = _vector_jacobian_products(layout)
    forward, backward = network.sweep("forward", CHUNK * tile, False), network.sweep("backward", tile, True)
    as_input, set_input, recall, std = network.as_input, network.set_input, network.recall, network.std
    set_output_gradient, input_gradient = network.set_output_gradient, network.input_gradient
    add_log_std_gradient, accumulate = network.add_log_std_gradient, network.accumulate

    @wp.func
    def roll_backward(
        first: int, last: int, scratch: Floats, activations: wp.array3d[float], constants: Constants,
        record: Record, cotangents: Cotangents, seg: int,
    ) -> None:  # fmt: skip
        shift, scale, sigma = as_input(record.shift), as_input(record.scale), std(record.packed)
        steps = record.noise.shape[0]
        d_states = States()  # The adjoint that each env carries back in time.
        for begin in range((steps - 1) // CHUNK * CHUNK, -1, -CHUNK):
            # Rows past the last step or env get no gradient, and so add nothing.
            for row in range(CHUNK * tile):
                when, which = wp.min(begin + row // tile, steps - 1), wp.min(first + row % tile, last - 1)
                set_input(scratch, row, wp.cw_mul(observe(record.states[when, which], constants) - shift, scale))
                set_output_gradient(scratch, row, Action())
                if activations.shape[0] > 0:
                    recall(scratch, row, activations[when, which - first])
            if activations.shape[0] == 0:
                forward(record.packed, scratch, 0)
            for t in range(begin + CHUNK - 1, begin - 1, -1):
                rows, live = (t - begin) * tile, wp.where(t < steps, last, first)
                is_cut = (t + 1) % seg == 0 or t + 1 == steps
                for env in range(first, live):
                    state, action = record.states[t, env], record.actions[t, env]
                    d_after = wp.where(is_cut or record.done[t, env], State(), d_states[env - first])
                    if cotangents.next_obs.shape[0] > 0:  # noqa: SIM102
                        if wp.length_sq(cotangents.next_obs[t, env]) != 0.0:
                            after, _reward, _success = step(state, action, constants)
                            d_after += through_observe(after, constants, cotangents.next_obs[t, env])
                    # Warp emits functions that name `wp.grad` last, so only they can call one that does.
                    d_state, d_action, _c, _d_after, _d_reward = wp.grad(weighted_step)(
                        state, action, constants, d_after, cotangents.rewards[t, env]
                    )
                    d_states[env - first] = d_state
                    set_output_gradient(scratch, rows + env - first, d_action)
                    add_log_std_gradient(scratch, wp.cw_mul(d_action, wp.cw_mul(sigma, record.noise[t, env])))
                backward(record.packed, scratch, rows)
                for env in range(first, live):
                    d_obs = wp.cw_mul(input_gradient(scratch, rows + env - first), scale)
                    d_states[env - first] += through_observe(record.states[t, env], constants, d_obs)
            accumulate(scratch)

    return roll_backward

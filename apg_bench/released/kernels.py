"""The kernels of a rollout and its gradient.

A thread takes a group of envs, a tile of them at a time: a tile's envs share each load of the weights.
"""

import functools

import warp as wp

from apg_bench.released.backward import backward_pass
from apg_bench.released.forward import forward_pass
from apg_bench.released.layout import Layout
from apg_bench.released.network import KERNEL_OPTIONS, Floats, WarpNetwork


@functools.cache
def pack_kernel(network: WarpNetwork) -> wp.Kernel:
    pack = network.pack

    @wp.kernel(**KERNEL_OPTIONS)
    def pack_weights(weights: Floats, packed: Floats) -> None:
        pack(weights, packed)

    return pack_weights


@functools.cache
def rollout_kernel(layout: Layout) -> wp.Kernel:
    Constants, (Record, Course, _), tile = layout.task.constants, layout.structs, layout.tile
    roll_forward = forward_pass(layout)

    @wp.kernel(**KERNEL_OPTIONS)
    def rollout(
        first_group: int, group_size: int, scratches: wp.array2d[float], activations: wp.array3d[float],
        constants: Constants, record: Record, course: Course, horizon: int, terminate: bool,
    ) -> None:  # fmt: skip
        group = first_group + wp.tid()
        scratch, end = scratches[group], wp.min((group + 1) * group_size, record.noise.shape[1])
        for first in range(group * group_size, end, tile):
            last = wp.min(first + tile, end)
            roll_forward(first, last, scratch, activations, constants, record, course, horizon, terminate)

    return rollout


@functools.cache
def gradient_kernel(layout: Layout) -> wp.Kernel:
    """The gradient of a recorded rollout; or, given a course, of one that it makes as it goes.

    Then a tile goes back in time right after it went forward, while its `activations` [time, tile, activation]
    are still in the cache. If there is no room for them, they are computed again.
    """
    Constants, (Record, Course, Cotangents), tile = layout.task.constants, layout.structs, layout.tile
    roll_forward, roll_backward = forward_pass(layout), backward_pass(layout)
    clear_gradient = layout.network.clear_gradient

    @wp.kernel(**KERNEL_OPTIONS)
    def gradient(
        first_group: int, group_size: int, scratches: wp.array2d[float], activations: wp.array3d[float],
        constants: Constants, record: Record, course: Course, horizon: int, terminate: bool,
        cotangents: Cotangents, seg: int,
    ) -> None:  # fmt: skip
        group = first_group + wp.tid()
        scratch, end = scratches[group], wp.min((group + 1) * group_size, record.noise.shape[1])
        clear_gradient(scratch)
        for first in range(group * group_size, end, tile):
            last = wp.min(first + tile, end)
            if course.state.shape[0] > 0:
                roll_forward(first, last, scratch, activations, constants, record, course, horizon, terminate)
            roll_backward(first, last, scratch, activations, constants, record, cotangents, seg)

    return gradient

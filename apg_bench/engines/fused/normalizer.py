"""The observation normaliser's update as a kernel."""

import functools

import warp as wp

from apg_bench.engines.fused.network import KERNEL_OPTIONS, Floats
from apg_bench.tasks.warp_task import vector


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

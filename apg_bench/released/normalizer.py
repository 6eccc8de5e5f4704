"""The observation normaliser's update as a kernel."""

import functools

import warp as wp

from apg_bench.agent.normalizer import EPS, ROUNDING
from apg_bench.released.network import KERNEL_OPTIONS, Floats
from apg_bench.tasks.warp_task import vector


@functools.cache
def normalizer_kernel(obs_dim: int) -> wp.Kernel:
    """`Normalizer.update`, in place, on one CPU thread."""
    Obs, Doubles, Sums = vector(obs_dim), wp.array[wp.float64], wp.types.vector(obs_dim, wp.float64)
    Pair = wp.types.matrix((2, obs_dim), float)

    # Warp's own vectors become a scalar and a shuffle for each element.
    @wp.func_native(f"""
        typedef float Row __attribute__((ext_vector_type({obs_dim})));
        Row row = {{}}, origin = {{}}, total = {{}}, squares = {{}};
        __builtin_memcpy(&origin, &centre, sizeof(centre));
        for (int t = 0; t < obs.shape[0]; ++t) {{
            __builtin_memcpy(&row, &wp::index(obs, t, env), sizeof(centre));
            const Row centred = row - origin;
            total += centred, squares += centred * centred;
        }}
        wp::mat_t<2, {obs_dim}, float> sums;
        for (int i = 0; i < {obs_dim}; ++i) sums.data[0][i] = total[i], sums.data[1][i] = squares[i];
        return sums;
    """)
    def sums_and_squares(obs: wp.array2d[Obs], env: int, centre: Obs) -> Pair: ...

    @wp.kernel(**KERNEL_OPTIONS)
    def update_normalizer(
        obs: wp.array2d[Obs], count: Doubles, mean: Doubles, variance: Doubles, shift: Floats, scale: Floats
    ) -> None:
        centre, total, squares = Obs(), Sums(), Sums()
        for i in range(obs_dim):
            centre[i] = obs[0, 0][i]
        for env in range(obs.shape[1]):
            sums = sums_and_squares(obs, env, centre)
            total = total + Sums(sums[0])
            squares = squares + Sums(sums[1])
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
            size = wp.max(wp.abs(mean[i]), one)
            varies = variance[i] > wp.float64(ROUNDING * ROUNDING) * size * size
            scale[i] = float(one / wp.where(varies, wp.sqrt(variance[i] + wp.float64(EPS)), size))

    return update_normalizer

# The length starts at `seg` and follows the gradient's signal-to-noise ratio.
name: adaptive
_target_: apg_bench.algos.segments.Adaptive
min_length: 4
max_length: 100
target_snr: 0.05
rate: 0.03  # The largest relative change of the length in one update.
smoothing: 0.9

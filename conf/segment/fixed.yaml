# Every segment is `seg` steps long.
name: fixed
_target_: apg_bench.algos.segments.Fixed

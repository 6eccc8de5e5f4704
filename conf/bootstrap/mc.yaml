name: mc
_target_: apg_bench.algos.bootstraps.MonteCarlo

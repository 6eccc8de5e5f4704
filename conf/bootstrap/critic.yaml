name: critic
_target_: apg_bench.algos.bootstraps.Critic
loss_weight: 0.5

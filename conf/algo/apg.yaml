name: apg
_target_: apg_bench.algos.apg.APG
window: null  # Steps in a rollout; null is one episode length.
grad_steps_per_iteration: 8  # Updates that share a learning rate.

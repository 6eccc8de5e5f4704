# @package _global_
# The same for every task. Each `auto` is chosen from the task before the run, and the run's config holds the choice.
algo:
  name: auto
  _target_: apg_bench.algos.auto.Auto
  slopes: auto
  rollout_steps: auto
  epochs: auto
  minibatches: auto
  td_lambda: auto
  slope_growth: 1.25
  trust: 0.1
  clip: 0.2
  entropy_weight: 0.005
  restart_share: 0.5
  heats: auto
  adapts_gamma: auto  # true unless you give a gamma.

total_steps: auto
num_envs: auto
gamma: auto
lr: 1.0e-3
critic_lr: 2.0e-3
adam: {beta1: 0.9, beta2: 0.99}
adjoint_clip: 4.0
network: {width: 128, activation: relu, layer_norm: true, squash: auto, init_log_std: 0.18}

# @package _global_
algo: {analytic_lambda: 0.7, entropy_weight: 0.01, epochs: 5, gae_lambda: 0.9, minibatches: 4, rollout_steps: 32, trust: 0.1}
env: {shaping: 2.0}
gamma: 0.98
lr: 0.001
network:
  activation: elu
  hidden: [128, 64]
  init_log_std: -0.7
  layer_norm: true
  squash: true
num_envs: 64
total_steps: 4000000

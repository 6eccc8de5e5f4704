# @package _global_
# The paper's shared hyperparameters. Its tables for each algorithm are in algo/ppo.yaml and algo/apg.yaml.
preset: paper
total_steps: 500000
num_envs: 4
lr: 2.5e-4
anneal_lr: true
gamma: 0.99
max_grad_norm: 0.5
normalize_obs: true
adam:
  beta1: 0.9
  beta2: 0.999
  eps: 1.0e-5
network:
  width: 64
  layer_norm: false
  init_log_std: -2.0

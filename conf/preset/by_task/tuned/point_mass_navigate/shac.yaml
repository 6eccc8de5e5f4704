# @package _global_
algo:
  window: 16
env:
  terminate_on_success: false
gamma: 0.95
lr: 0.004
network:
  init_log_std: -3.0
num_envs: 32

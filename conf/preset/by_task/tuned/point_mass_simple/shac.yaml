# @package _global_
algo:
  window: 16
env:
  terminate_on_success: false
gamma: 0.95
network:
  init_log_std: -4.0
num_envs: 16

# @package _global_
algo:
  window: 60
env:
  terminate_on_success: false
lr: 0.005
network:
  init_log_std: -4.0
num_envs: 8
seg: 30

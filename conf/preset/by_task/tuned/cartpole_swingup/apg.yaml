# @package _global_
algo:
  window: 15
env:
  terminate_on_success: false
lr: 0.005
network:
  init_log_std: -3.0

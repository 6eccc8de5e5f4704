# @package _global_
bootstrap:
  epochs: 2
env:
  terminate_on_success: false
gamma: 0.9
lr: 0.004
network:
  init_log_std: -4.0
num_envs: 16

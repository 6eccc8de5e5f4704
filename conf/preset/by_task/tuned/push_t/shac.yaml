# @package _global_
algo:
  window: 16
bootstrap:
  epochs: 2
env:
  terminate_on_success: false
lr: 0.004
num_envs: 32

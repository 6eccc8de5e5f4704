# @package _global_
algo:
  window: 15
env:
  terminate_on_success: false
gamma: 0.95
lr: 0.005
num_envs: 8
seg: 10

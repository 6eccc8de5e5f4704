# @package _global_
algo:
  window: 15
lr: 0.008
num_envs: 8

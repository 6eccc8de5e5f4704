# @package _global_
algo:
  rollout_steps: 32
env:
  terminate_on_success: false
gamma: 0.9
lr: 0.0005
num_envs: 32

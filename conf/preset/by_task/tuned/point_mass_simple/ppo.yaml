# @package _global_
algo:
  minibatches: 16
  rollout_steps: 64
env:
  terminate_on_success: false
gamma: 0.99
lr: 0.002
num_envs: 64

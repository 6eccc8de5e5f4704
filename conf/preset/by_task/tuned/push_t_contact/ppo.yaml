# @package _global_
algo:
  entropy_weight: 0.02
  epochs: 4
  minibatches: 16
  rollout_steps: 64
env:
  terminate_on_success: false
num_envs: 64

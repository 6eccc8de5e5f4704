# @package _global_
# From pilot runs at the full budget: a search at 1,000,000 steps ends before PPO finds out how to turn the block.
algo:
  entropy_weight: 0.012
  epochs: 4
  minibatches: 16
  rollout_steps: 64
env:
  terminate_on_success: false
num_envs: 64

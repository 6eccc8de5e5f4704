# @package _global_
# The best of 16 trials; written by benchmarks/select_tuned.py.
algo:
  minibatches: 16
  rollout_steps: 64
env:
  terminate_on_success: false
gamma: 0.99
lr: 0.002
num_envs: 64

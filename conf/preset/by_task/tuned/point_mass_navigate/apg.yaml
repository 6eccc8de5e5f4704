# @package _global_
# The best of 16 trials; written by benchmarks/select_tuned.py.
algo:
  window: 15
env:
  terminate_on_success: false
gamma: 0.95
lr: 0.005
num_envs: 8
seg: 10

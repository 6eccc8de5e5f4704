# @package _global_
# The best of 16 trials; written by benchmarks/select_tuned.py.
adam:
  beta1: 0.7
  beta2: 0.95
algo:
  window: 15
env:
  terminate_on_success: false
gamma: 0.95
lr: 0.005
num_envs: 8
seg: 10

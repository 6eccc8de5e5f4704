# @package _global_
# The best of 4 trials; written by benchmarks/select_tuned.py.
algo:
  window: 16
bootstrap:
  epochs: 4
env:
  terminate_on_success: false
gamma: 0.98
network:
  init_log_std: -0.5
num_envs: 32

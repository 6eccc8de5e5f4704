# @package _global_
# The best of 4 trials; written by benchmarks/select_tuned.py.
algo:
  gae_lambda: 0.8
  rollout_steps: 64
env:
  terminate_on_success: false
num_envs: 32

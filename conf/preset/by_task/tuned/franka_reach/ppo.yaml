# @package _global_
# The best of 16 trials; written by benchmarks/select_tuned.py.
algo:
  gae_lambda: 0.8
  minibatches: 16
  rollout_steps: 32
env:
  terminate_on_success: false
gamma: 0.95
num_envs: 64

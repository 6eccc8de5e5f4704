# @package _global_
# The best of 16 trials; written by benchmarks/select_tuned.py.
algo:
  clip_value: false
  entropy_weight: 0.0
  epochs: 10
  gae_lambda: 0.8
  minibatches: 16
  rollout_steps: 32
  scale_rewards: true
env:
  terminate_on_success: false
gamma: 0.95
lr: 0.001
network:
  init_log_std: -0.5
num_envs: 64

# @package _global_
# The best of 16 trials; written by benchmarks/select_tuned.py.
algo:
  clip_value: false
  entropy_weight: 0.0
  epochs: 10
  minibatches: 16
  rollout_steps: 64
  scale_rewards: true
env:
  terminate_on_success: false
lr: 0.002
network:
  init_log_std: -0.5
num_envs: 64

# @package _global_
algo:
  rollout_steps: 32
env:
  terminate_on_success: false
gamma: 0.95
network:
  init_log_std: -1.0
num_envs: 32

# @package _global_
algo:
  gae_lambda: 0.8
  minibatches: 16
  rollout_steps: 32
env:
  terminate_on_success: false
gamma: 0.95
num_envs: 64

# @package _global_
# The best of +sweep=search_contact and of the further trials that docs/baselines.md counts.
algo:
  entropy_weight: 0.02
  epochs: 4
  minibatches: 16
  rollout_steps: 64
env:
  terminate_on_success: false
num_envs: 64

# @package _global_
# From +sweep=search_apg and the further trials that docs/baselines.md counts.
algo:
  window: 15
lr: 0.008
num_envs: 8

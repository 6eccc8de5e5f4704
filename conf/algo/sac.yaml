# @package _global_
# SAC (Haarnoja et al., 2018), with Stable-Baselines3's defaults: one gradient step for each env step.
algo:
  name: sac
  _target_: apg_bench.algos.sac.SAC
  rollout_steps: 4
  gradient_steps: 4  # After each rollout.
  batch: 256
  capacity: 1000000  # Of the replay buffer, in steps.
  learning_starts: 100  # Env steps before the first gradient step.
  target_keep: 0.995  # The share of the old target networks that a step keeps.
  initial_temperature: 1.0
  target_entropy: -1.0  # For each action.

total_steps: 50000
num_envs: 1
lr: 3.0e-4
anneal_lr: false
max_grad_norm: 1.0e+6
normalize_obs: false
adam: {eps: 1.0e-8}
network: {width: 256, activation: relu, state_dependent_std: true, squash: true, init_log_std: 0.0}

# @package _global_
defaults:
  - override /bootstrap: td_lambda

algo:
  name: clipped_actions
  _target_: clipped_actions.ClippedActions
  window: 32
  ratio: 2.0

# SHAC's settings, so that a comparison with algo=shac differs in the estimator alone.
num_envs: 64
lr: 2.0e-3
max_grad_norm: 1.0
adam: {beta1: 0.7, beta2: 0.95}

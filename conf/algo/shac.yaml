# @package _global_
# SHAC (Xu et al., ICLR 2022) is APG on a short window with a TD(lambda) critic. These are its published defaults.
defaults:
  - override /bootstrap: td_lambda

algo:
  name: shac
  _target_: apg_bench.algos.apg.APG
  window: 32
  grad_steps_per_iteration: 1

num_envs: 64
lr: 2.0e-3
max_grad_norm: 1.0
adam:
  beta1: 0.7
  beta2: 0.95

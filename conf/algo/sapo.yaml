# @package _global_
# SAPO (Xing et al., ICLR 2025), with its published defaults.
algo:
  name: sapo
  _target_: apg_bench.algos.sapo.SAPO
  window: 32
  td_lambda: 0.95
  epochs: 16
  minibatches: 4
  initial_temperature: 1.0  # It suits rewards of about 1 a step. Lower it for smaller ones.
  temperature_lr: 5.0e-3
  target_entropy: -0.5  # For each action. With H = actions * this, a reward gains temperature * (|H| - log pi) / (2 |H|).

num_envs: 64
lr: 2.0e-3
critic_lr: 5.0e-4
adam: {beta1: 0.7, beta2: 0.95}
network: {activation: silu, layer_norm: true, state_dependent_std: true, squash: true, init_log_std: -1.0}

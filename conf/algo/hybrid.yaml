# @package _global_
algo:
  name: hybrid
  _target_: apg_bench.algos.hybrid.Hybrid
  rollout_steps: 32
  epochs: 5
  minibatches: 4
  gae_lambda: 0.95
  analytic_lambda: 1.0
  critic_slopes: true
  analytic_weight: auto
  clip: 0.2
  trust: 0.1
  bound_weight: 0.01
  entropy_weight: 0.0
  value_weight: 0.5

num_envs: 64
lr: 1.0e-3
max_grad_norm: 1.0
adjoint_clip: 4.0
network: {init_log_std: -0.7}

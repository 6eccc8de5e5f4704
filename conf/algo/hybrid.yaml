# @package _global_
algo:
  name: hybrid
  _target_: apg_bench.algos.hybrid.Hybrid
  rollout_steps: 32
  epochs: 5
  minibatches: 4
  gae_lambda: 0.95
  analytic_lambda: 1.0  # How far the action gradients look ahead. Under stiff contact, take 0.7 to 0.9.
  # With false, the action gradients never pass through the critic. Choose that if rewards come soon and the observation
  # holds the last action: a critic mistakes that action for a cause of the value.
  critic_slopes: true
  analytic_weight: auto  # Or a fixed number from 0 to 1.
  clip: 0.2
  trust: 0.1  # How far a batch may move an action: half its squared distance in standard deviations.
  bound_weight: 0.01  # Pulls back an action beyond its bounds, where neither gradient sees it.
  entropy_weight: 0.0
  value_weight: 0.5

num_envs: 64
lr: 1.0e-3
max_grad_norm: 1.0
adjoint_clip: 4.0
network: {init_log_std: -0.7}

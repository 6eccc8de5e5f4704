# @package _global_
# The same for every task. Each `auto` is chosen from the task before the run, and the run's config holds the choice.
# docs/auto.md explains the method. The value after "Off:" turns a part off.
algo:
  name: auto
  _target_: apg_bench.algos.auto.Auto
  slopes: auto  # Whether it uses action gradients.
  rollout_steps: auto
  epochs: auto
  minibatches: auto
  td_lambda: auto
  trust: 0.1  # An action stops being pushed once it has moved uphill by sqrt(2 trust) deviations.
  clip: 0.2  # PPO's, without action gradients.
  score_weight: auto  # The score function's share of the gradient, which is measured at each update. Off: 0
  slope_growth: auto  # How much longer an action gradient may get by looking ahead. Off: null
  entropy_weight: auto  # In deviations of the advantages.
  relative_entropy_weight: auto  # The entropy's weight over the action gradients' root mean square. Off: 0
  final_noise: 0.05  # The ceiling on the noise falls to this share of its first value. Off: 1
  noise_rate_if_failing: 5.0  # The noise is learned so much faster where random actions soon fail. Off: 1
  held_share: 0.25  # The envs whose noise lasts, while the reward does not show the way. Off: 0
  restart_share: 0.5  # The envs that go back to good surprises. Off: 0
  restarts_if_failing: false  # Whether they also do where random actions soon fail, on a task without noise.
  opening_share: 0.25  # The envs that keep beginning anew, on a task with long episodes. Off: 0
  bound_weight: 0.02  # The pull on an action that is far beyond its bounds. Off: 0
  power_transform: true  # Learns from a low power of rewards that are faint far from the goal.
  success_bonus: true  # Pays for a success that earns nothing by itself.
  failure_cost: true  # Charges a failure for the part of a long episode that the discount does not see.
  scales_actions: true  # Shrinks actions whose bounds are far too wide.
  cuts_runaways: true  # Truncates training episodes whose costs explode.
  optimizer: soap  # Off: adam
  heats: auto  # How often it starts, before the best start goes on. Off: 1
  adapts_gamma: auto  # true unless you give a gamma.

total_steps: auto
num_envs: auto
gamma: auto
lr: 1.0e-3
critic_lr: 2.0e-3
adam: {beta1: 0.9, beta2: 0.99}
adjoint_clip: 4.0
keep_best: 8
network: {width: auto, hidden: auto, activation: relu, layer_norm: true, squash: auto, init_log_std: auto}

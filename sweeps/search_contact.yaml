# @package _global_
# Four trials for each algorithm on PushTContact, around its preset, at half of the budget.
defaults:
  - override /env: push_t_contact
  - override /preset: tuned

search:
  sampler: qmc
  trials: 4
  objective: success_rate
  params:
    lr: tag(log,interval(7e-4,3e-3))
    gamma: interval(0.96,0.99)

hydra:
  sweeper:
    params:
      algo: ppo,apg,shac,sapo,hybrid
      seed: 1000
      total_steps: 2000000
      eval.seed: 1000
      eval.points: 2
      network.activation: elu
      network.layer_norm: true
      adjoint_clip: 4

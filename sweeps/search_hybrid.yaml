# @package _global_
# The search behind preset=tuned for the hybrid on the paper's tasks, on the other algorithms' seeds.
defaults:
  - override /algo: hybrid
  - override /preset: tuned

seed: 1000
eval: {seed: 1000, points: 2}

search:
  sampler: tpe
  trials: 8
  batch: 2
  objective: success_rate
  params:
    lr: tag(log,interval(1e-3,6e-3))
    num_envs: 8,16
    algo.epochs: 1,2
    algo.trust: tag(log,interval(0.3,10))
    algo.analytic_lambda: 0.9,1.0
    gamma: 0.9,0.95,0.99
    network.init_log_std: -2,-3,-4
    env.terminate_on_success: false,true

hydra:
  sweeper:
    params:
      env: point_mass_simple,point_mass_navigate,push_t,franka_reach

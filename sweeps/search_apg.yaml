# @package _global_
# The search behind preset=tuned for APG. Every algorithm gets the same number of trials and of steps,
# on a training seed and on evaluation episodes that no reported result uses.
defaults:
  - override /algo: apg

seed: 1000
eval: {seed: 1000, points: 5}
adam: {beta1: 0.7, beta2: 0.95}

search:
  trials: 16
  params:
    lr: 1e-3,2e-3,3e-3,5e-3
    num_envs: 8,16,32
    algo.window: 15,30,60
    seg: 5,10,15,30
    gamma: 0.95,0.99
    network.init_log_std: -2,-3,-4
    env.terminate_on_success: false,true

hydra:
  sweeper:
    params:
      env: point_mass_simple,point_mass_navigate,push_t,franka_reach

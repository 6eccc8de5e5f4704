# @package _global_
# The search behind preset=tuned for SHAC. Every algorithm gets the same number of trials and of steps,
# on a training seed and on evaluation episodes that no reported result uses.
defaults:
  - override /algo: shac

seed: 1000
eval: {seed: 1000, points: 5}

search:
  trials: 16
  params:
    lr: 1e-3,2e-3,4e-3
    num_envs: 16,32,64
    algo.window: 16,32
    bootstrap.epochs: 2,4,16
    gamma: 0.9,0.95,0.99
    network.init_log_std: -2,-3,-4
    env.terminate_on_success: false,true

hydra:
  sweeper:
    params:
      env: point_mass_simple,point_mass_navigate,push_t,franka_reach

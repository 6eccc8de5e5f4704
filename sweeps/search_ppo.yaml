# @package _global_
# The search behind preset=tuned for PPO. Every algorithm gets the same number of trials and of steps,
# on a training seed and on evaluation episodes that no reported result uses.
defaults:
  - override /algo: ppo

seed: 1000
eval: {seed: 1000, points: 5}
algo: {scale_rewards: true, clip_value: false, entropy_weight: 0.0, epochs: 10}

search:
  trials: 16
  params:
    lr: 5e-4,1e-3,2e-3
    num_envs: 16,32,64
    algo.rollout_steps: 32,64
    algo.minibatches: 4,8,16
    algo.gae_lambda: 0.8,0.95
    gamma: 0.9,0.95,0.99
    network.init_log_std: -0.5,-1,-2
    env.terminate_on_success: false,true

hydra:
  sweeper:
    params:
      env: point_mass_simple,point_mass_navigate,push_t,franka_reach

# @package _global_
# APG with as many gradient steps as PPO takes in sweeps/paper.yaml, whose PPO runs are its match.
equalize_grad_steps: true
hydra:
  sweeper:
    params:
      env: point_mass_simple,point_mass_navigate,push_t,franka_reach
      seed: range(3)

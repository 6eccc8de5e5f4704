# @package _global_
# PPO against APG with the paper's settings, at equal env steps.
hydra:
  sweeper:
    params:
      env: point_mass_simple,point_mass_navigate,push_t,franka_reach
      algo: ppo,apg
      seed: range(5)

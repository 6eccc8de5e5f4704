# @package _global_
# All three algorithms with their tuned settings.
hydra:
  sweeper:
    params:
      preset: tuned
      env: point_mass_simple,point_mass_navigate,push_t,franka_reach
      algo: ppo,apg,shac
      seed: range(5)

# @package _global_
# Fixed segment lengths, for comparison with: +sweep=adaptive segment=adaptive seg=full
hydra:
  sweeper:
    params:
      env: point_mass_navigate,push_t
      preset: tuned
      algo.window: "null"
      seg: 5,10,25,50,full
      seed: range(5)

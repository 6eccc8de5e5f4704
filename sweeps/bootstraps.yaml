# @package _global_
# The paper's bootstrap ablation, on PointMassNavigate.
seg: 25
hydra:
  sweeper:
    params:
      bootstrap: mc,critic
      seed: range(5)

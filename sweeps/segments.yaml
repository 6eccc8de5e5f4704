# @package _global_
# The paper's segment ablation on PointMassNavigate, with a properly trained critic beside its two bootstraps.
hydra:
  sweeper:
    params:
      bootstrap: mc,critic,td_lambda
      seg: 10,25,50
      seed: range(5)

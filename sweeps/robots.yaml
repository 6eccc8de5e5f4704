# @package _global_
# Gymnasium's robots under the four tuned algorithms. Each preset sets its robot's budget.
hydra:
  sweeper:
    params:
      preset: tuned
      env: hopper,half_cheetah,walker2d,ant,humanoid
      algo: ppo,shac,sapo,hybrid
      seed: range(20,28)

# @package _global_
# PushTContact from soft to stiff contact. Follow it with `apg-bench gradients` on each run.
eval: {points: 5}
hydra:
  sweeper:
    params:
      env: push_t_contact
      preset: tuned
      algo: ppo,apg,shac,sapo,hybrid
      env.stiffness: 30,300,3000
      seed: range(3,6)

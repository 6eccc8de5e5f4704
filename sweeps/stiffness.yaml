# @package _global_
# PushTContact from soft to stiff contact. Follow it with `apg-bench gradients` on each run.
eval: {points: 5}
hydra:
  sweeper:
    params:
      env: push_t_contact
      preset: tuned
      algo: ppo,apg
      env.stiffness: 30,300,3000

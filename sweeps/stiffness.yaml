# @package _global_
# PushTContact from soft to stiff contact. Follow it with `apg-bench gradients` on each run.
total_steps: 1e6
eval: {points: 2}
hydra:
  sweeper:
    params:
      env: push_t_contact
      preset: tuned
      algo: ppo,apg
      env.stiffness: 10,30,300,3000

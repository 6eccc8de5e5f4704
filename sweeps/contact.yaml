# @package _global_
# The tuned algorithms on PushTContact.
eval: {points: 5}
hydra:
  sweeper:
    params:
      env: push_t_contact
      preset: tuned
      algo: ppo,apg,shac,sapo,hybrid
      seed: range(3,6)

# @package _global_
# The three tuned algorithms on PushTContact.
eval: {points: 5}
hydra:
  sweeper:
    params:
      env: push_t_contact
      preset: tuned
      algo: ppo,apg,shac
      seed: range(3)

# @package _global_
# Further trials on Walker2d, where returns vary most between seeds. Each is a mean of two.
defaults:
  - override /env: walker2d
  - override /preset: tuned

eval: {seed: 1000, points: 4}

search:
  sampler: qmc
  trials: 8
  objective: gym/return
  params:
    lr: tag(log,interval(5e-4,2.5e-3))
    critic_lr: tag(log,interval(3e-4,3e-3))
    gamma: interval(0.985,0.996)
    env.shaping: interval(0.5,3)
    num_envs: 32,64

hydra:
  sweeper:
    params:
      algo: shac,sapo,ppo,hybrid
      seed: 1000,1001

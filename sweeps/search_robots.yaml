# @package _global_
# Trials around a robot's preset. Name the robot and the algorithm: `+sweep=search_robots env=ant algo=ppo`.
defaults:
  - override /env: hopper
  - override /preset: tuned

seed: 1000
eval: {seed: 1000, points: 2}

search:
  sampler: random
  trials: 3
  objective: gym/return
  params:
    lr: tag(log,interval(6e-4,2e-3))
    gamma: 0.98,0.99,0.995
    env.shaping: 1.0,2.0

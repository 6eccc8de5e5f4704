# @package _global_
env:
  name: reacher
  _target_: apg_bench.tasks.robots.gym_others.Reacher
  gym_id: Reacher-v5
  file: reacher.xml
  horizon: 50
  frame_skip: 2
  integrator: null
  simulator: twin
  reset_noise: 0.1
  rewards: {distance: 1.0, control: 1.0}

total_steps: 1000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

# @package _global_
env:
  name: inverted_pendulum
  _target_: apg_bench.tasks.robots.gym_others.InvertedPendulum
  gym_id: InvertedPendulum-v5
  file: inverted_pendulum.xml
  horizon: 1000
  frame_skip: 2
  integrator: null
  simulator: twin
  reset_noise: 0.01
  rewards: {alive: 1.0}

total_steps: 500000
eval: {episodes: 32, curve_episodes: 16, points: 10}

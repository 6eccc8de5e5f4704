# @package _global_
env:
  name: inverted_double_pendulum
  _target_: apg_bench.tasks.robots.gym_others.InvertedDoublePendulum
  gym_id: InvertedDoublePendulum-v5
  file: inverted_double_pendulum.xml
  horizon: 1000
  frame_skip: 5
  integrator: null
  simulator: twin
  reset_noise: 0.1
  normal_reset_speeds: true
  rewards: {alive: 10.0, distance: 1.0, spin: 1.0e-3}

total_steps: 1000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

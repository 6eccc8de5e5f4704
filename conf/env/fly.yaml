# @package _global_
env:
  name: fly
  _target_: apg_bench.tasks.robots.fly.Fly
  model: null  # An MJCF file. null is the packaged quadrotor.
  horizon: 250
  terminate_on_success: false
  tolerance: 0.1
  frame_skip: null
  max_control: null

  start_distance: 2.0
  start_tilt: 90.0
  start_speed: 1.0
  start_spin: 2.0
  motor_lag: [0.02, 0.06]
  gust: 0.3
  vary: {mass: [0.9, 1.1], gain: [0.97, 1.03]}

  time_step: 0.01
  simulator: twin
  rewards: {distance: 1.0, steady: 0.5, action_rate: 0.5}

total_steps: 2000000
eval: {episodes: 256, curve_episodes: 64, points: 10}

# @package _global_
env:
  name: pusher
  _target_: apg_bench.tasks.robots.gym_others.Pusher
  gym_id: Pusher-v5
  file: pusher_v5.xml
  horizon: 100
  frame_skip: 5
  integrator: null
  simulator: twin
  reset_noise: 0.0
  rewards: {distance: 1.0, near: 0.5, control: 0.1}

total_steps: 2000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

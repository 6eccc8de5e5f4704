# @package _global_
env:
  name: swimmer
  _target_: apg_bench.tasks.robots.gym_robot.GymRobot
  gym_id: Swimmer-v5
  file: swimmer.xml
  horizon: 1000
  frame_skip: 4
  integrator: null
  simulator: twin
  reset_noise: 0.1
  forward_weight: 1.0
  ctrl_cost: 1.0e-4

total_steps: 2000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

# @package _global_
env:
  name: half_cheetah
  _target_: apg_bench.tasks.robots.gym_robot.GymRobot
  gym_id: HalfCheetah-v5
  file: half_cheetah.xml
  horizon: 1000
  frame_skip: 5
  integrator: null
  passes: null
  simulator: twin
  forward_weight: 1.0
  ctrl_cost: 0.1
  reset_noise: 0.1
  normal_reset_speeds: true
  shaping: 0.0

total_steps: 4000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

# @package _global_
env:
  name: hopper
  _target_: apg_bench.tasks.robots.gym_robot.GymRobot
  gym_id: Hopper-v5
  file: hopper.xml
  horizon: 1000
  frame_skip: 4
  integrator: null
  passes: null
  simulator: twin
  forward_weight: 1.0
  ctrl_cost: 1.0e-3
  healthy_reward: 1.0
  healthy_height: [0.7, null]
  healthy_angle: 0.2
  healthy_speeds: true
  max_observed_speed: 10.0
  reset_noise: 5.0e-3
  shaping: 0.0

total_steps: 4000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

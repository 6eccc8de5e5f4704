# @package _global_
env:
  name: ant
  _target_: apg_bench.tasks.robots.gym_robot.GymRobot
  gym_id: Ant-v5
  file: ant.xml
  horizon: 1000
  frame_skip: 5
  integrator: null
  passes: null
  simulator: twin
  forward_weight: 1.0
  ctrl_cost: 0.5
  healthy_reward: 1.0
  healthy_height: [0.2, 1.0]
  contact_cost: 5.0e-4
  max_contact_force: 1.0
  reset_noise: 0.1
  normal_reset_speeds: true
  shaping: 0.0

total_steps: 4000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

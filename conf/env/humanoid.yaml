# @package _global_
env:
  name: humanoid
  _target_: apg_bench.tasks.robots.gym_robot.GymRobot
  gym_id: Humanoid-v5
  file: humanoid.xml
  horizon: 1000
  frame_skip: 5
  integrator: null
  passes: null
  simulator: twin
  forward_weight: 1.25
  follows_centre_of_mass: true
  ctrl_cost: 0.1
  healthy_reward: 5.0
  healthy_height: [1.0, 2.0]
  contact_cost: 5.0e-7
  max_contact_cost: 10.0
  reset_noise: 0.01
  shaping: 0.0

total_steps: 4000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

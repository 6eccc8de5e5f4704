# @package _global_
env:
  name: locomotion
  _target_: apg_bench.tasks.robots.locomotion.Locomotion
  model: ???  # An MJCF file with a floor, whose first joint is free.
  keyframe: null  # The standing pose. null is "home", or else the first, or else the file's reference pose.
  horizon: 500
  frame_skip: 10
  integrator: null
  passes: null
  round_contacts: null
  simulator: twin
  servo_reach: 0.5
  forward_speeds: [0.0, 1.5]
  sideways_speeds: [-0.3, 0.3]
  turning_speeds: [-0.5, 0.5]
  speed_width: 0.5
  turning_weight: 0.5
  tilt_cost: 5.0
  height_cost: 2.0
  wobble_cost: 0.01
  action_cost: 0.05
  action_rate_cost: 0.1
  reset_noise: 0.05
  mass_spread: 0.0  # 0.2 scales each link's mass by 0.8 to 1.2, anew in each episode.
  friction_spread: 0.0
  pushes_a_second: 0.0
  push_speed: 0.5

total_steps: 2000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

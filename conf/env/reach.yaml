# @package _global_
env:
  name: reach
  _target_: apg_bench.tasks.robots.reach.Reach
  model: ???  # An MJCF or URDF file.
  tip: null  # A site or a body. null finds the end of the arm, and the run says what it took.
  keyframe: null
  horizon: 100
  terminate_on_success: false
  frame_skip: 10
  integrator: null
  passes: null
  round_contacts: null
  simulator: twin
  servo_reach: 0.3
  start_spread: 0.2
  target_spread: 0.6
  bonus: 0.2
  bonus_width: 0.05
  speed_cost: 1.0e-3
  action_rate_cost: 0.01
  tolerance: 0.02
  vary_joints: true  # Their armature, damping and friction: within a fit's intervals, or else widely.

eval: {episodes: 256, curve_episodes: 64, points: 10}

# @package _global_
env:
  name: pick
  _target_: apg_bench.tasks.robots.pick.Pick
  model: null  # An MJCF or URDF file. null is the packaged arm.
  horizon: 125
  terminate_on_success: false
  tolerance: 0.03

  # Each null is worked out from the file, and the run prints what it found.
  keyframe: null
  gripper: null
  cube: null
  centre: null

  speed: 0.4
  turning_speed: 1.5
  vary: {mass: [0.8, 1.3], friction: [0.7, 1.3], gain: [0.85, 1.15]}
  vary_joints: true  # Their armature, damping and friction: within a fit's intervals, or else widely.

  time_step: null  # The file's. At a longer one, a light cube rattles in the jaws.
  collisions: needed
  simulator: twin
  rewards: {reach: 1.0, align: 0.5, grasp: 1.0, bring: 3.0, overreach: 0.3, action_rate: 0.2}

total_steps: 4000000
eval: {episodes: 128, curve_episodes: 32, points: 10}

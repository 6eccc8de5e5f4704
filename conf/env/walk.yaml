# @package _global_
env:
  name: walk
  _target_: apg_bench.tasks.robots.walk.Walk
  model: null  # An MJCF or URDF file. null is the packaged quadruped.
  horizon: 600

  # Each null is worked out from the file, and the run prints what it found.
  trunk: null
  forward: null  # An axis of the trunk, such as y or -x, or a vector in its frame.
  up: null
  imu: null
  keyframe: null
  pose: {}  # As in +env.pose.left_knee=0.6
  feet: null
  phases: null
  frequency: null
  swing_height: null
  speeds: null
  stiffness: null  # One for all joints, or as in +env.stiffness.left_knee=40
  damping: null
  symmetric: true  # It has no effect on a robot or a gait that is not.

  servo_reach: 0.5
  command_seconds: 4.0
  standing_share: 0.12
  max_delay: 0.03
  push_seconds: 3.0
  push_speed: 0.3
  weight: [0.9, 1.2]
  joint_zero_error: 0.02
  vary: {mass: [0.85, 1.15], friction: [0.5, 1.25], gain: [0.85, 1.15], servo_damping: [0.7, 1.3]}
  vary_joints: true  # Their armature, damping and friction: within a fit's intervals, or else widely.
  roughness: 0.0  # In metres.
  slope: 0.0  # In degrees.

  time_step: 0.005
  collisions: needed
  simulator: twin

  rewards:
    alive: 1.0
    speed: 3.0
    turning: 1.6
    foot_height: 1.0
    stance: 3.0
    knee_clearance: 3.0
    slip: 4.0
    tilt: 5.0
    height: 25.0
    wobble: 0.1
    stance_width: 3.0
    stance_length: 6.0
    toe_angle: 8.0
    collision: 1.0
    pose: 1.0
    joint_limits: 3.0
    stand_still: 1.0
    action_rate: 1.0
    torque: 1.0

total_steps: 10000000
eval: {episodes: 64, curve_episodes: 32, points: 10}

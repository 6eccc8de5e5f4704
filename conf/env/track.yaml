# @package _global_
env:
  name: track
  _target_: apg_bench.tasks.robots.track.Track
  model: null  # An MJCF or URDF file. null is the packaged biped.
  clip: null  # A file, a list of files, or a folder. null is the packaged biped's own.
  clip_seconds: null  # The stretch to keep, as in [10,30] or [10,null].
  horizon: 300

  # Each null is worked out from the files, and the run prints what it found.
  clip_rate: null  # Frames a second.
  quaternions: null  # xyzw or wxyz.
  trunk: null
  imu: null
  stiffness: null  # One for all joints, or as in +env.stiffness.left_knee=40
  damping: null

  servo_reach: 0.5
  max_delay: 0.02
  push_seconds: 3.0
  push_speed: 0.12  # In the robot's sizes a second.
  weight: [0.9, 1.2]
  joint_zero_error: 0.01
  vary: {mass: [0.9, 1.1], friction: [0.6, 1.25], gain: [0.9, 1.1], servo_damping: [0.8, 1.2]}
  vary_joints: true  # Their armature, damping and friction: within a fit's intervals, or else widely.

  time_step: 0.005
  collisions: needed
  simulator: twin

  rewards:
    bodies: 1.5
    limb_ends: 1.0
    limb_velocities: 0.5
    joints: 0.5
    velocity: 1.0
    angular_velocity: 0.5
    tilt: 0.5
    heading: 0.3
    clearance: 0.5
    action_rate: 2.0

total_steps: 10000000
eval: {episodes: 128, curve_episodes: 64, points: 10}

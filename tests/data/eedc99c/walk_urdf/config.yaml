format: 1
env:
  name: walk
  _target_: apg_bench.tasks.robots.walk.Walk
  horizon: 12
  terminate_on_success: true
  frame_skip: null
  integrator: null
  passes: null
  round_contacts: null
  simulator: mujoco
  revision: 2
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
  terms: {}
  observations: {}
  vary:
    mass:
    - 0.85
    - 1.15
    friction:
    - 0.5
    - 1.25
    gain:
    - 0.85
    - 1.15
    servo_damping:
    - 0.7
    - 1.3
  model: /project/dog.urdf
  time_step: 0.005
  collisions: needed
  trunk: null
  keyframe: null
  pose: {}
  feet: null
  phases: null
  frequency: null
  swing_height: null
  speeds: null
  stiffness: null
  damping: null
  roughness: 0.0
  slope: 0.0
  servo_reach: 0.5
  max_delay: 0.03
  command_seconds: 4.0
  standing_share: 0.12
  push_seconds: 3.0
  push_speed: 0.3
  weight:
  - 0.9
  - 1.2
  joint_zero_error: 0.02
  symmetric: true
algo:
  name: ppo
  _target_: apg_bench.algos.ppo.PPO
  rollout_steps: 16
  minibatches: 4
  epochs: 4
  gae_lambda: 0.95
  clip: 0.2
  value_weight: 0.5
  entropy_weight: 0.01
  clip_value: true
  normalize_advantages: true
  scale_rewards: false
bootstrap:
  name: mc
  _target_: apg_bench.algos.bootstraps.MonteCarlo
segment:
  name: fixed
  _target_: apg_bench.algos.segments.Fixed
seg: full
preset: paper
seed: 0
total_steps: 128
num_envs: 4
lr: 0.00025
critic_lr: null
anneal_lr: true
gamma: 0.99
max_grad_norm: 0.5
normalize_obs: true
adam:
  beta1: 0.9
  beta2: 0.999
  eps: 1.0e-05
network:
  width: 8
  layer_norm: false
  init_log_std: -2.0
  hidden: null
  critic_hidden: null
  activation: tanh
  state_dependent_std: false
  squash: false
  _target_: null
  kwargs: {}
equalize_grad_steps: false
max_skipped_updates: 10
eval:
  episodes: 4
  curve_episodes: 2
  points: 1
  seed: 0
engine: auto
dtype: float32
device: cpu
threads: auto
video: false
checkpoint_seconds: 60.0
logger:
  name: none
  project: null
  entity: null
  group: null
  run_name: null
  tags: null
  notes: null
  mode: auto
  timeout_seconds: 20.0
launcher:
  name: basic
  jobs: auto
  partition: null
  account: null
  qos: null
  constraint: null
  timeout_min: 60
  mem_gb: 4
  cpus: 1
  gpus: 1
  array_width: 64
  max_requeues: 20
  pack: 1
  submitit: {}
ppo_batch: null
code_dirs: []
gradient_check: refuse
allow_code_change: false
adjoint_clip: null
init_from: null
reset_log_std: null
extensions: null

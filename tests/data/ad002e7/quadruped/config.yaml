format: 1
env:
  name: quadruped
  _target_: apg_bench.tasks.locomotion.Locomotion
  horizon: 40
  terminate_on_success: true
  frame_skip: 4
  integrator: null
  passes: 2
  round_contacts: 0
  simulator: twin
  model: null
  keyframe: null
  servo_reach: 0.5
  forward_speeds:
  - 0.0
  - 1.5
  sideways_speeds:
  - -0.3
  - 0.3
  turning_speeds:
  - -0.5
  - 0.5
  speed_width: 0.5
  turning_weight: 0.5
  tilt_cost: 5.0
  height_cost: 2.0
  wobble_cost: 0.01
  action_cost: 0.05
  action_rate_cost: 0.1
  reset_noise: 0.05
  mass_spread: 0.1
  friction_spread: 0.0
  pushes_a_second: 1.0
  push_speed: 0.5
algo:
  name: hybrid
  _target_: apg_bench.algos.hybrid.Hybrid
  rollout_steps: 32
  epochs: 5
  minibatches: 4
  gae_lambda: 0.95
  analytic_lambda: 1.0
  critic_slopes: true
  analytic_weight: auto
  clip: 0.2
  trust: 0.1
  bound_weight: 0.01
  entropy_weight: 0.0
  value_weight: 0.5
bootstrap:
  name: mc
  _target_: apg_bench.algos.bootstraps.MonteCarlo
segment:
  name: fixed
  _target_: apg_bench.algos.segments.Fixed
seg: full
preset: paper
seed: 0
total_steps: 1024
num_envs: 4
lr: 0.001
critic_lr: null
anneal_lr: true
gamma: 0.99
max_grad_norm: 1.0
normalize_obs: true
adam:
  beta1: 0.9
  beta2: 0.999
  eps: 1.0e-05
network:
  width: 16
  layer_norm: false
  init_log_std: -0.7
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
device: auto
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
adjoint_clip: 4.0
init_from: null
extensions: null

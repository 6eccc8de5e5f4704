format: 1
env:
  name: fly
  _target_: apg_bench.tasks.robots.fly.Fly
  horizon: 12
  terminate_on_success: false
  frame_skip: null
  integrator: null
  passes: null
  round_contacts: null
  simulator: twin
  revision: 2
  rewards:
    distance: 1.0
    steady: 0.5
    action_rate: 0.5
  terms: {}
  observations: {}
  vary:
    mass:
    - 0.9
    - 1.1
    gain:
    - 0.97
    - 1.03
  model: null
  time_step: 0.01
  collisions: needed
  tolerance: 0.1
  max_control: null
  start_distance: 2.0
  start_tilt: 90.0
  start_speed: 1.0
  start_spin: 2.0
  motor_lag:
  - 0.02
  - 0.06
  gust: 0.3
algo:
  name: auto
  _target_: apg_bench.algos.auto.Auto
  slopes: true
  rollout_steps: 16
  epochs: 2
  minibatches: 4
  td_lambda: 0.85
  slope_growth: 1.25
  trust: 0.1
  clip: 0.2
  entropy_weight: 0.005
  restart_share: 0.5
  heats: 1
bootstrap:
  name: mc
  _target_: apg_bench.algos.bootstraps.MonteCarlo
segment:
  name: fixed
  _target_: apg_bench.algos.segments.Fixed
seg: full
preset: paper
seed: 0
total_steps: 256
num_envs: 4
lr: 0.001
critic_lr: 0.002
anneal_lr: true
gamma: 0.9
max_grad_norm: 0.5
normalize_obs: true
adam:
  beta1: 0.9
  beta2: 0.99
  eps: 1.0e-05
network:
  width: 8
  layer_norm: true
  init_log_std: 0.18
  hidden: null
  critic_hidden: null
  activation: relu
  state_dependent_std: false
  squash: true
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
adjoint_clip: 4.0
init_from: null
reset_log_std: null
extensions: null

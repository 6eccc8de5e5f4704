format: 1
env:
  name: point_mass_simple
  _target_: apg_bench.tasks.point_mass_simple.PointMassSimple
  horizon: 200
  terminate_on_success: true
  dt: 0.1
  damping: 0.5
  tolerance: 0.05
algo:
  name: apg
  _target_: apg_bench.algos.apg.APG
  window: null
  grad_steps_per_iteration: 8
bootstrap:
  name: mc
  _target_: apg_bench.algos.bootstraps.MonteCarlo
segment:
  name: fixed
  _target_: apg_bench.algos.segments.Fixed
seg: full
preset: paper
seed: 0
total_steps: 800
num_envs: 4
lr: 0.0001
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
  width: 16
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
adjoint_clip: null
init_from: null
extensions: null

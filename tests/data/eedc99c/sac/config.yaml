format: 1
env:
  name: point_mass_simple
  _target_: apg_bench.tasks.analytic.point_mass_simple.PointMassSimple
  horizon: 20
  terminate_on_success: true
  dt: 0.1
  damping: 0.5
  tolerance: 0.05
algo:
  name: sac
  _target_: apg_bench.algos.sac.SAC
  rollout_steps: 4
  gradient_steps: 4
  batch: 16
  capacity: 1000000
  learning_starts: 80
  target_keep: 0.995
  initial_temperature: 1.0
  target_entropy: -1.0
bootstrap:
  name: mc
  _target_: apg_bench.algos.bootstraps.MonteCarlo
segment:
  name: fixed
  _target_: apg_bench.algos.segments.Fixed
seg: full
preset: paper
seed: 0
total_steps: 240
num_envs: 1
lr: 0.0003
critic_lr: null
anneal_lr: false
gamma: 0.99
max_grad_norm: 1000000.0
normalize_obs: false
adam:
  beta1: 0.9
  beta2: 0.999
  eps: 1.0e-08
network:
  width: 8
  layer_norm: false
  init_log_std: 0.0
  hidden: null
  critic_hidden: null
  activation: relu
  state_dependent_std: true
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
adjoint_clip: null
init_from: null
reset_log_std: null
extensions: null

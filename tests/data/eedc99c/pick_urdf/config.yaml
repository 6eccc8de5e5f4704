format: 1
env:
  name: pick
  _target_: apg_bench.tasks.robots.pick.Pick
  horizon: 12
  terminate_on_success: false
  frame_skip: null
  integrator: null
  passes: null
  round_contacts: null
  simulator: mujoco
  revision: 2
  rewards:
    reach: 1.0
    align: 0.5
    grasp: 1.0
    bring: 3.0
    action_rate: 0.2
  terms: {}
  observations: {}
  vary:
    mass:
    - 0.8
    - 1.3
    friction:
    - 0.7
    - 1.3
    gain:
    - 0.85
    - 1.15
  model: /project/arm.urdf
  time_step: null
  collisions: needed
  tolerance: 0.03
  keyframe: null
  gripper: null
  cube: null
  centre: null
  speed: 0.4
  turning_speed: 1.5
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

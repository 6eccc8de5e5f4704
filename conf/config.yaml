# Later entries win: the preset's shared values, then the algorithm's own, then any tuned for the task.
defaults:
  - _self_
  - preset: paper
  - bootstrap: mc
  - segment: fixed
  - env: point_mass_navigate
  - algo: apg
  - optional preset/by_algo@_global_: ${preset}/${algo}
  - optional preset/by_task@_global_: ${preset}/${env}/${algo}
  - logger: tensorboard
  - launcher: basic

seed: 0
seg: full
critic_lr: null
equalize_grad_steps: false
max_skipped_updates: 10
gradient_check: refuse
allow_code_change: false
adjoint_clip: null
obs_history: null  # How many of the latest observations the networks see. null is only the present one.
keep_best: 1  # End with the best of so many of the last policies.
init_from: null
reset_log_std: null  # With init_from: begin with network.init_log_std, and not with that run's noise.
init_memory: true  # With init_from: also take what else the algorithm learned, such as SAC's Q networks.

network:
  hidden: null  # The layers' widths, as in [128,64,32]; null is two layers of `width`.
  critic_hidden: null  # null is the actor's.
  activation: tanh
  state_dependent_std: false
  squash: false
  _target_: null  # Your own nn.Module as the actor, as in my_file.MyNetwork
  kwargs: {}

eval:
  episodes: 1024
  curve_episodes: 256
  points: 20
  seed: 0

engine: auto
dtype: float32
device: auto
threads: auto
video: false
checkpoint_seconds: 60

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique:}
  job:
    name: launch
  sweep:
    subdir: ''  # If empty, a job is named after the keys that tell it from the others.
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique:}

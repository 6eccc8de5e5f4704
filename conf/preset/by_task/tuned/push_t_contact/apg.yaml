# @package _global_
adjoint_clip: 2.0
algo:
  window: 60
env:
  terminate_on_success: false
gamma: 0.98
network:
  init_log_std: -0.5
num_envs: 32
seg: 60

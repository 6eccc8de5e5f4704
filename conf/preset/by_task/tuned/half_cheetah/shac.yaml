# @package _global_
adjoint_clip: 2.0
algo: {window: 8}
bootstrap: {epochs: 4}
critic_lr: 0.002
env: {shaping: 2.0}
gamma: 0.98
lr: 0.00116
network: {activation: elu, init_log_std: -0.5, layer_norm: true, squash: true}
num_envs: 32
total_steps: 4000000

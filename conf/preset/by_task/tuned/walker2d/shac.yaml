# @package _global_
adjoint_clip: 2.0
bootstrap: {epochs: 4}
critic_lr: 0.00156
env: {shaping: 1.86}
gamma: 0.992
lr: 0.00121
network: {activation: elu, init_log_std: -1.0, layer_norm: true, squash: true}
num_envs: 64
total_steps: 3000000

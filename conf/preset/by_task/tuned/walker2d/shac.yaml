# @package _global_
bootstrap: {epochs: 8}
critic_lr: 0.00156
env: {shaping: 4.0}
gamma: 0.995
lr: 0.00121
network: {activation: elu, init_log_std: -1.0, layer_norm: true, squash: true}
num_envs: 64
total_steps: 3000000

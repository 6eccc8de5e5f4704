# @package _global_
adjoint_clip: 2.0
bootstrap: {epochs: 4}
critic_lr: 0.000711
env: {shaping: 2.69}
gamma: 0.992
lr: 0.000914
network: {activation: elu, init_log_std: -1.0, layer_norm: true, squash: true}
num_envs: 32
total_steps: 3000000

# @package _global_
adjoint_clip: 2.0
bootstrap: {epochs: 4}
env: {shaping: 1.0}
gamma: 0.995
network: {activation: elu, init_log_std: -1.0, layer_norm: true, squash: true}
num_envs: 32
total_steps: 2000000

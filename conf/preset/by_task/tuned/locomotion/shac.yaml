# @package _global_
adjoint_clip: 4.0
algo: {window: 16}
bootstrap: {epochs: 4}
critic_lr: 0.002
gamma: 0.99
lr: 0.001
network: {activation: elu, init_log_std: -1.2, layer_norm: true, squash: true}
num_envs: 32

# @package _global_
adjoint_clip: 4.0
algo: {window: 8}
bootstrap: {epochs: 4}
env: {terminate_on_success: false}
gamma: 0.975
lr: 0.001449
network: {activation: elu, init_log_std: -0.5, layer_norm: true, squash: true}
num_envs: 32

# @package _global_
adjoint_clip: 4.0
algo: {epochs: 2, initial_temperature: 0.1, window: 8}
critic_lr: 0.002
env: {terminate_on_success: false}
gamma: 0.9815
lr: 0.001556
network: {activation: elu, layer_norm: true}
num_envs: 32

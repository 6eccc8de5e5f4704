# @package _global_
algo: {window: 16}
bootstrap: {epochs: 4, td_lambda: 0.8}
critic_lr: 0.002
env: {integrator: euler, shaping: 5.0}
gamma: 0.99
lr: 0.0006
network: {activation: elu, init_log_std: -1.0, layer_norm: true, squash: true}
num_envs: 32
total_steps: 2500000

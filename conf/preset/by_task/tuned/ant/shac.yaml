# @package _global_
algo: {window: 8}
bootstrap: {epochs: 4, td_lambda: 0.8}
critic_lr: 0.002
env: {shaping: 2.0}
gamma: 0.99
lr: 0.0006
network: {activation: elu, init_log_std: -1.5, layer_norm: true, squash: true}
num_envs: 32
total_steps: 2000000

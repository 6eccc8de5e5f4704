# @package _global_
algo: {epochs: 10, gae_lambda: 0.9, minibatches: 8, rollout_steps: 64}
env: {shaping: 3.0}
gamma: 0.98
lr: 0.0005
network: {activation: elu, init_log_std: -1.2, layer_norm: true, squash: true}
num_envs: 32
total_steps: 2000000

# @package _global_
algo: {analytic_lambda: 0.7, epochs: 5, gae_lambda: 0.9, minibatches: 4, rollout_steps: 32, trust: 0.1}
env: {shaping: 3.0}
gamma: 0.99
lr: 0.0005
network: {activation: elu, init_log_std: -1.2, layer_norm: true, squash: true}
num_envs: 32
total_steps: 2000000

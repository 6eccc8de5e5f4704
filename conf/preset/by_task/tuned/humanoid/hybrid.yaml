# @package _global_
algo: {analytic_lambda: 0.8, entropy_weight: 0.002, epochs: 5, minibatches: 4, rollout_steps: 32, trust: 0.1}
env: {integrator: euler, shaping: 2.0}
gamma: 0.98
lr: 0.00116
network: {activation: elu, init_log_std: -0.7, layer_norm: true, squash: true}
num_envs: 64
total_steps: 2500000

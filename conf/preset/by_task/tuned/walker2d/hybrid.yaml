# @package _global_
algo: {analytic_lambda: 0.9, entropy_weight: 0.002, epochs: 5, minibatches: 4, rollout_steps: 32, trust: 0.1}
critic_lr: 0.000711
env: {shaping: 2.69}
gamma: 0.992
lr: 0.000914
network: {activation: elu, init_log_std: -0.7, layer_norm: true, squash: true}
num_envs: 32
total_steps: 3000000

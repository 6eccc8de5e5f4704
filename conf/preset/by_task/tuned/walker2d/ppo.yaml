# @package _global_
algo: {entropy_weight: 0.005, epochs: 5, minibatches: 8, rollout_steps: 64}
critic_lr: 0.00156
env: {shaping: 3.0}
gamma: 0.992
lr: 0.00121
network: {activation: elu, layer_norm: true, squash: true}
num_envs: 64
total_steps: 3000000

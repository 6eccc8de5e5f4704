# @package _global_
algo: {epochs: 5, minibatches: 8, rollout_steps: 64}
env: {integrator: euler, shaping: 2.0}
gamma: 0.99
lr: 0.00102
network: {activation: elu, layer_norm: true, squash: true}
num_envs: 32
total_steps: 2500000

# @package _global_
# The best of its trials on seed 1000, which docs/robots.md describes.
algo: {epochs: 5, minibatches: 8, rollout_steps: 64}
env: {shaping: 1.0}
gamma: 0.99
lr: 0.00102
network: {activation: elu, layer_norm: true, squash: true}
num_envs: 64
total_steps: 3000000

# @package _global_
# From pilot runs on seed 1000; docs/robots.md says how many.
algo: {epochs: 5, minibatches: 8, rollout_steps: 64}
env: {integrator: euler, shaping: 2.0}
gamma: 0.99
network: {activation: elu, layer_norm: true, squash: true}
num_envs: 64
total_steps: 1500000

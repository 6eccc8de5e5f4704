# @package _global_
algo: {epochs: 5, gae_lambda: 0.9, minibatches: 8, rollout_steps: 64}
env: {shaping: 2.0}
gamma: 0.98
lr: 0.00119
network:
  activation: elu
  hidden: [128, 64]
  layer_norm: true
  squash: true
num_envs: 64
total_steps: 4000000

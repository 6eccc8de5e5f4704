# @package _global_
algo: {epochs: 5, minibatches: 8, rollout_steps: 64}
critic_lr: 0.00169
env: {shaping: 2.38}
gamma: 0.993
lr: 0.000748
network: {activation: elu, layer_norm: true, squash: true}
num_envs: 32
total_steps: 3000000

# @package _global_
# From pilot runs on seed 1000, which beat the 8 trials of +sweep=search_hybrid.
adam: {beta1: 0.7, beta2: 0.95}
adjoint_clip: null
algo: {epochs: 1, trust: 2.5}
gamma: 0.3
lr: 0.004
num_envs: 8

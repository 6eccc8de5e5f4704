# @package _global_
adam: {beta1: 0.7, beta2: 0.95}
adjoint_clip: null
# The action noise all but vanishes here, so a trust region measured in it would stop every step.
algo: {epochs: 1, trust: 1000.0}
gamma: 0.7
lr: 0.004
num_envs: 8

# @package _global_
# The settings of the legged robots, with less noise.
adjoint_clip: 4.0
algo: {window: 16}
bootstrap: {epochs: 2}
gamma: 0.95
network: {activation: elu, init_log_std: -2.0, layer_norm: true, squash: true}
num_envs: 16

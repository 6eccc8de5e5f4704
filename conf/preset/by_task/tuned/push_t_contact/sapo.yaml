# @package _global_
# SHAC's batches, with the clipping that the robots need.
adjoint_clip: 2.0
algo: {window: 16, epochs: 2, initial_temperature: 0.1}
critic_lr: 0.002
env: {terminate_on_success: false}
gamma: 0.98
num_envs: 32

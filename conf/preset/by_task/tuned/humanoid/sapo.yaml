# @package _global_
adjoint_clip: 2.0
algo: {epochs: 4, window: 16}
critic_lr: 0.002
env: {integrator: euler, shaping: 2.0}
gamma: 0.99
lr: 0.00153
num_envs: 32
total_steps: 2500000

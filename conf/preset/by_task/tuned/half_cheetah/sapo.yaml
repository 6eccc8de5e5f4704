# @package _global_
adjoint_clip: 2.0
algo: {epochs: 2, window: 8}
critic_lr: 0.002
env: {shaping: 1.0}
gamma: 0.99
lr: 0.00102
num_envs: 32
total_steps: 4000000

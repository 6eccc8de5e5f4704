# @package _global_
# From pilot runs on seed 1000; docs/robots.md says how many.
adjoint_clip: 2.0
algo: {epochs: 2, window: 8}
critic_lr: 0.002
env: {shaping: 2.0}
gamma: 0.98
lr: 0.001
num_envs: 32
total_steps: 4000000

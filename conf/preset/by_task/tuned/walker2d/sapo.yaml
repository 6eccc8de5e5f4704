# @package _global_
adjoint_clip: 2.0
algo: {epochs: 4}
critic_lr: 0.002
env: {shaping: 1.0}
gamma: 0.995
num_envs: 32
total_steps: 3000000

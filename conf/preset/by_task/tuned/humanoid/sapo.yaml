# @package _global_
algo: {epochs: 4, td_lambda: 0.8, window: 16}
critic_lr: 0.002
env: {integrator: euler, shaping: 5.0}
gamma: 0.99
lr: 0.0008
num_envs: 32
total_steps: 2500000

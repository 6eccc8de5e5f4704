# @package _global_
algo: {epochs: 8, window: 16}
critic_lr: 0.002
env: {shaping: 3.0}
gamma: 0.995
lr: 0.001
network: {init_log_std: -0.5}
num_envs: 64
total_steps: 3000000

# @package _global_
algo: {epochs: 4, initial_temperature: 0.2, td_lambda: 0.8, window: 8}
critic_lr: 0.002
env: {shaping: 2.0}
gamma: 0.99
lr: 0.0008
network: {init_log_std: -1.5}
num_envs: 32
total_steps: 2000000

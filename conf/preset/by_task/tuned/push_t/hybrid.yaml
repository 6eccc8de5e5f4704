# @package _global_
algo: {critic_slopes: false, epochs: 1, trust: 2.5}
env: {terminate_on_success: false}
lr: 0.003
gamma: 0.9
network: {init_log_std: -3}
num_envs: 8

# @package _global_
# From pilot runs on Gymnasium's Pendulum-v1, on seed 1000.
algo: {model_steps: 8, window: 12}
critic_lr: 0.003
gamma: 0.96
lr: 0.002
network: {init_log_std: -0.3}
num_envs: 4

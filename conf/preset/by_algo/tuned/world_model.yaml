# @package _global_
# For a task that has no tuned settings of its own, and for Gymnasium envs.
algo: {model_steps: 8, window: 12}
critic_lr: 0.003
gamma: 0.96
lr: 0.002
network: {init_log_std: -0.3}
num_envs: 4

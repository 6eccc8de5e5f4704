# @package _global_
# For a task that has no tuned settings of its own.
algo: {epochs: 2, minibatches: 2, rollout_steps: 16, trust: 0.5}
gamma: 0.95
lr: 0.003
network: {init_log_std: -2.0}
num_envs: 16

# @package _global_
# For a task that has no tuned settings of its own.
lr: 3.0e-3
num_envs: 16
seg: 15
adam: {beta1: 0.7, beta2: 0.95}
algo: {window: 30}

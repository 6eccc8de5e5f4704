# @package _global_
# The best of the 8 trials of +sweep=search_hybrid.
algo: {analytic_lambda: 0.9, epochs: 2, trust: 0.43}
env: {terminate_on_success: false}
gamma: 0.9
lr: 0.0018
network: {init_log_std: -2}
num_envs: 16

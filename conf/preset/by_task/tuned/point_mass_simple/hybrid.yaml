# @package _global_
# The best of the 10 trials of +sweep=search_hybrid.
algo: {analytic_lambda: 0.9, epochs: 1, trust: 1.4}
env: {terminate_on_success: true}
gamma: 0.9
lr: 0.0015
network: {init_log_std: -4}
num_envs: 8

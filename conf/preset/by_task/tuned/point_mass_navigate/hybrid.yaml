# @package _global_
# The best of the 10 trials of +sweep=search_hybrid.
algo: {analytic_lambda: 1.0, epochs: 1, trust: 2.5}
env: {terminate_on_success: true}
gamma: 0.9
lr: 0.0033
network: {init_log_std: -4}
num_envs: 8

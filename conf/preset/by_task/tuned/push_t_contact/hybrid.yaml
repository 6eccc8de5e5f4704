# @package _global_
# From pilot runs on seed 1000, with PPO's batches.
algo: {rollout_steps: 64, epochs: 4, minibatches: 16, trust: 0.1}
env: {terminate_on_success: false}
gamma: 0.98
lr: 0.001
network: {init_log_std: -0.5}
num_envs: 64

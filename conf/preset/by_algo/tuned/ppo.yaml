# @package _global_
# For a task that has no tuned settings of its own, and for Gymnasium envs.
lr: 1.0e-3
num_envs: 16
gamma: 0.98
network: {init_log_std: -0.5}
algo: {rollout_steps: 128, epochs: 10, minibatches: 8, scale_rewards: true, clip_value: false, entropy_weight: 0.0}

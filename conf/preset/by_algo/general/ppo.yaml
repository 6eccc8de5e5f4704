# @package _global_
total_steps: 5000000
keep_best: 8
num_envs: 64
lr: 5.0e-4
critic_lr: 2.0e-3
network: {activation: relu, layer_norm: true, squash: true, init_log_std: 0.0}
algo: {rollout_steps: 32, gae_lambda: 0.9, scale_rewards: true, clip_value: false}

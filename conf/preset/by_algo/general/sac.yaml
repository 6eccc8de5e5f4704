# @package _global_
# Far fewer gradient steps than usual, because here an env step costs much less than one of them.
total_steps: 1000000
keep_best: 8
num_envs: 16
gamma: 0.98
lr: 3.0e-3
anneal_lr: true
normalize_obs: true
network: {width: 128, layer_norm: true}
algo: {rollout_steps: 8, learning_starts: 4000, target_keep: 0.95, initial_temperature: 0.02}

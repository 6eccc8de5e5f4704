name: ppo
_target_: apg_bench.algos.ppo.PPO
rollout_steps: 128
minibatches: 4
epochs: 4
gae_lambda: 0.95
clip: 0.2
value_weight: 0.5  # On half the squared error.
entropy_weight: 0.01
clip_value: true
normalize_advantages: true
scale_rewards: false  # Divide by the running deviation of the discounted return, and clip at 10.

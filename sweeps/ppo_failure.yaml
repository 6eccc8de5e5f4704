# @package _global_
# Which of the paper's settings makes its PPO fail on PointMassNavigate.
hydra:
  sweeper:
    params:
      algo: ppo
      network.init_log_std: -2,0
      algo.scale_rewards: false,true
      algo.clip_value: true,false
      seed: range(2)

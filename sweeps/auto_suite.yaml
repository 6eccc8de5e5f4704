# @package _global_
# algo=auto on twenty tasks of the DeepMind Control Suite, with seeds that its development never used.
hydra:
  sweeper:
    params:
      algo: auto
      env: dmc
      env.task: acrobot-swingup,ball_in_cup-catch,cartpole-balance,cartpole-swingup,cartpole-swingup_sparse,cheetah-run,finger-spin,finger-turn_easy,finger-turn_hard,fish-swim,hopper-hop,hopper-stand,pendulum-swingup,quadruped-run,quadruped-walk,reacher-easy,reacher-hard,walker-run,walker-stand,walker-walk
      threads: 1
      seed: 315,316

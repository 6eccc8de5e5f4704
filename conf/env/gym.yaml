# @package _global_
env:
  name: gym
  _target_: apg_bench.tasks.gym.GymTask
  id: ???
  kwargs: {}  # For gymnasium.make, as in +env.kwargs.g=9.81
  horizon: 1000  # The time limit of an env that has none.

# Gymnasium envs step one at a time, so evaluation is smaller.
eval:
  episodes: 100
  curve_episodes: 10

# @package _global_
env:
  name: gym
  _target_: apg_bench.tasks.gym.GymTask
  id: ???
  kwargs: {}  # For gymnasium.make, as in +env.kwargs.g=9.81
  horizon: null  # The time limit; null is the env's own.
  max_steps: 1000  # Where an episode is cut, with a warning, if neither gives a limit.

# Gymnasium envs step one at a time, so evaluation is smaller.
eval:
  episodes: 100
  curve_episodes: 10

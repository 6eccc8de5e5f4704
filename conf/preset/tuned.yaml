# @package _global_
# The tuned values are in by_algo/tuned/ (any task) and by_task/tuned/ (see docs/results-baselines.md).
defaults:
  - paper
  - _self_

preset: tuned

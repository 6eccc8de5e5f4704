# @package _global_
# The tuned values are in by_algo/tuned/ (any task) and by_task/tuned/ (the winners of the search).
defaults:
  - paper
  - _self_

preset: tuned

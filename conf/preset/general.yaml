# @package _global_
# One setting of PPO and one of SAC for every task, in by_algo/general/. docs/results-auto.md says how they were chosen.
defaults:
  - paper
  - _self_

preset: general

# @package _global_
defaults:
  - locomotion
  - _self_

env:
  name: quadruped
  model: null  # The packaged model.
  frame_skip: 4

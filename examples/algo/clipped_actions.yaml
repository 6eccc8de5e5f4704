# @package _global_
defaults:
  - override /bootstrap: td_lambda

algo:
  name: clipped_actions
  _target_: clipped_actions.ClippedActions
  window: 16
  ratio: 2.0

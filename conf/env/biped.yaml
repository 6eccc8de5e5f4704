# @package _global_
defaults:
  - walk
  - _self_

env:
  name: biped
  _target_: apg_bench.tasks.robots.walk.Biped

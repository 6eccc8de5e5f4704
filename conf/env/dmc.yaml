# @package _global_
env:
  name: dmc
  _target_: apg_bench.tasks.suite.task.DeepMindControl
  task: ???  # DOMAIN-TASK, as in walker-run.
  horizon: 500  # An action is held for two of the suite's 1,000 steps.
  simulator: twin
  rewards: {suite: 1.0}

total_steps: 4000000
eval: {episodes: 64, curve_episodes: 16, points: 10}

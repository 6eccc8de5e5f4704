# @package _global_
env:
  name: humanoid_standup
  _target_: apg_bench.tasks.robots.gym_others.HumanoidStandup
  gym_id: HumanoidStandup-v5
  file: humanoidstandup.xml
  horizon: 1000
  frame_skip: 5
  integrator: null
  simulator: twin
  reset_noise: 0.01
  rewards: {height: 1.0, control: 0.1, impact: 5.0e-7, alive: 1.0}

total_steps: 4000000
eval: {episodes: 32, curve_episodes: 16, points: 10}

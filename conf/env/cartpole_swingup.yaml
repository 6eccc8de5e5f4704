# @package _global_
env:
  name: cartpole_swingup
  _target_: apg_bench.tasks.cartpole_swingup.CartpoleSwingup
  horizon: 160
  terminate_on_success: true
  dt: 0.05
  cart_mass: 1.0
  pole_mass: 0.2
  pole_length: 1.0
  max_force: 20.0
  position_cost: 0.1
  speed_cost: 0.02
  spin_cost: 0.02
  angle_tolerance: 0.2
  position_tolerance: 2.0
  balance_steps: 40

# Newton's solver. engine=fused runs the same equations in closed form, and is much faster.
engine: torch

# @package _global_
env:
  name: push_t_contact
  _target_: apg_bench.tasks.analytic.push_t_contact.PushTContact
  horizon: 120
  terminate_on_success: true
  dt: 0.03333333333333333
  stiffness: 300.0
  contact_damping: 3.0
  contact_friction: 0.5
  table_friction: 0.5
  mass: 0.1
  inertia: 1.95e-4
  pusher_mass: 0.1
  pusher_radius: 0.015
  pusher_speed: 0.3
  pusher_gain: 100.0
  max_start_distance: 0.1
  max_start_angle: 0.8
  distance_cost: 10.0
  angle_cost: 1.0
  reach_cost: 2.0
  tolerance: 0.02
  angle_tolerance: 0.2

total_steps: 4000000  # No method gets far in the paper's 500,000.

name: franka_reach
_target_: apg_bench.tasks.analytic.franka_reach.FrankaReach
horizon: 30
terminate_on_success: true
urdf: null  # null is the packaged FR3.
tool_link: fr3_hand_tcp
joint_step: 0.2
distance_cost: 0.2
bonus: 0.1
bonus_width: 0.1
orientation_cost: 0.1
action_rate_cost: 1.0e-4
tolerance: 0.005
orientation_tolerance: 0.1

name: linear_quadratic
_target_: faulty_tasks.LinearQuadratic
horizon: 6

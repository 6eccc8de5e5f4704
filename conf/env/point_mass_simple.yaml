name: point_mass_simple
_target_: apg_bench.tasks.analytic.point_mass_simple.PointMassSimple
horizon: 200
terminate_on_success: true
dt: 0.1
damping: 0.5
tolerance: 0.05

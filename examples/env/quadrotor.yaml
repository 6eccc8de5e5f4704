name: quadrotor
_target_: quadrotor.Quadrotor
horizon: 150
terminate_on_success: false
dt: 0.02
substeps: 2
mass: 0.8
mass_spread: 0.1
inertia: [0.01, 0.01, 0.018]
arm: 0.15
gust: 0.3
bound: 3.0
tolerance: 0.15

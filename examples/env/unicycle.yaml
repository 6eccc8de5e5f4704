name: unicycle
_target_: unicycle.Unicycle
horizon: 50
dt: 0.1
max_speed: 1.0
max_turn_rate: 2.0
tolerance: 0.05

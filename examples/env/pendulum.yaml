name: pendulum
_target_: pendulum.Pendulum
horizon: 200
gravity: 10.0
max_torque: 2.0
max_spin: 8.0
dt: 0.05

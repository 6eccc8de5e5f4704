name: tracking
_target_: tracking.Tracking
horizon: 100
dt: 0.05

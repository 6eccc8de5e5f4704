name: beacon
_target_: fields.Beacon
horizon: 100

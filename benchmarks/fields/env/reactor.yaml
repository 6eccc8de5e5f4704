name: reactor
_target_: fields.Reactor
horizon: 50

name: fishery
_target_: fields.Fishery
horizon: 100

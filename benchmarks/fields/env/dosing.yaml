name: dosing
_target_: fields.Dosing
horizon: 120

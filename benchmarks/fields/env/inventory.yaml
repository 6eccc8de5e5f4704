name: inventory
_target_: fields.Inventory
horizon: 100

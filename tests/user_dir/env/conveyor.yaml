name: conveyor
_target_: part_tasks.Conveyor
horizon: 30

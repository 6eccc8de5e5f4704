name: crouch
_target_: part_tasks.Crouch
model: ???
frame_skip: 4
horizon: 20

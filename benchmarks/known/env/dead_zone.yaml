name: dead_zone
_target_: answers.DeadZone
horizon: 60

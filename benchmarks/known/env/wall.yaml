name: wall
_target_: answers.Wall
horizon: 60

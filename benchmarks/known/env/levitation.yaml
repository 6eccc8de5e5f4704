name: levitation
_target_: answers.Levitation
horizon: 60

name: hidden_spring
_target_: answers.HiddenSpring
horizon: 60

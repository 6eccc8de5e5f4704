name: detour
_target_: answers.Detour
horizon: 200

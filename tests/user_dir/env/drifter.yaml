name: drifter
_target_: term_tasks.Drifter
horizon: 30

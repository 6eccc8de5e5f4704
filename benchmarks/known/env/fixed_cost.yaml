name: fixed_cost
_target_: answers.FixedCost
horizon: 60

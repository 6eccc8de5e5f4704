name: td_lambda
_target_: apg_bench.algos.td_lambda.TDLambda
td_lambda: 0.95
target_keep: 0.2  # SHAC's alpha: the share of the old target critic that an update keeps.
epochs: 16
minibatches: 4

name: wandb
# Where a key is null, its WANDB_* variable counts.
project: null  # Without WANDB_PROJECT, apg-bench.
entity: null
group: null  # Without WANDB_RUN_GROUP, the sweep.
run_name: null  # Without WANDB_NAME, the run's directory.
tags: null
notes: null
mode: auto  # Online with a login and a network, and offline without.
timeout_seconds: 20

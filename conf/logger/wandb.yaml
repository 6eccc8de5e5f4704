name: wandb
project: apg-bench
entity: null
mode: auto  # Online with a login and a network, and offline without.
timeout_seconds: 20

name: slurm
partition: null
account: null
qos: null
constraint: null
timeout_min: 60
mem_gb: 4
cpus: 1
gpus: 1  # 0 asks for no GPU.
array_width: 64
pack: 1  # Jobs that one array task runs in turn.
max_requeues: 20
submitit: {}  # Any other parameter of Hydra's submitit launcher, as in +launcher.submitit.exclude=node7

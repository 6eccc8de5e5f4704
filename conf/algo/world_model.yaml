# @package _global_
algo:
  name: world_model
  _target_: apg_bench.algos.world_model.WorldModel
  window: 16  # Real steps in an update.
  hidden: [128, 128]  # The model's layers.
  model_lr: 2.0e-3
  model_steps: 16  # The model's gradient steps in an update.
  model_batch: 256
  capacity: 100000  # The real steps that it keeps to learn from.
  td_lambda: 0.95
  target_keep: 0.2
  epochs: 8
  minibatches: 2

total_steps: 100000
num_envs: 8
lr: 3.0e-3
gamma: 0.97
max_grad_norm: 1.0
adam: {beta1: 0.7, beta2: 0.95}
network: {activation: elu, layer_norm: true, squash: true, init_log_std: -0.5}

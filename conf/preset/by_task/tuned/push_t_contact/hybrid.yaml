# @package _global_
adjoint_clip: 4.0
algo: {analytic_lambda: 0.8, epochs: 4, minibatches: 16, rollout_steps: 64, trust: 0.1}
env: {terminate_on_success: false}
gamma: 0.99
lr: 0.001556
network: {activation: elu, init_log_std: -0.5, layer_norm: true}
num_envs: 64

name: reinforce
_target_: reinforce.Reinforce
rollout_steps: 32

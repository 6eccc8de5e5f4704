"""Analytic policy gradients: descend the return's exact gradient through the simulator.

SHAC is this algorithm with a short `window` and the TD(lambda) bootstrap.
"""

import math
from dataclasses import dataclass

import torch

from apg_bench.agent.adam import clipped_step
from apg_bench.algos.base import Algorithm, Context, Metrics, Update
from apg_bench.algos.state import TrainState
from apg_bench.config.algos import APGSettings
from apg_bench.errors import UserError


@dataclass(frozen=True, kw_only=True)
class APG(APGSettings, Algorithm):
    def update(self, state: TrainState, context: Context) -> Update:
        config, bootstrap, segment = context.config, context.bootstrap, context.segment
        window = config.budget.rollout_steps
        seg = min(segment.length(state, window if config.seg == "full" else config.seg, window), window)

        reward_weights = bootstrap.reward_weights(seg, context)
        trajectory = context.collect(state, differentiable=True, seg=seg, reward_weights=reward_weights)
        loss, gradient = bootstrap.policy_loss(trajectory, state, seg, config.gamma), trajectory.gradient
        metrics: Metrics = {"policy_loss": loss.item(), "seg": seg}
        if not math.isfinite(metrics["policy_loss"]):
            return Update(trajectory, metrics, finite=False)

        if gradient is None:
            if not loss.requires_grad:
                raise UserError(f"the reward of env={config.env['name']} has no gradient; `apg-bench check` says why")
            (gradient,) = torch.autograd.grad(loss, state.policy.actor.weights)
        norm = clipped_step([(state.actor_optimizer, gradient, context.actor_lr)], config.max_grad_norm)
        if not math.isfinite(norm):
            return Update(trajectory, metrics, finite=False)
        metrics |= {"grad_norm": norm, **segment.observe(state, gradient, window)}
        return Update(trajectory, metrics | bootstrap.fit(trajectory, state, seg, context))

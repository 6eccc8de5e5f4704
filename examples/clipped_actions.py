"""An estimator of one's own: SHAC in which no action's gradient is much longer than the other envs'."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.algos.base import Algorithm, Context, Update
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Count, Positive


@dataclass(frozen=True, kw_only=True)
class ClippedActions(Algorithm):
    window: Count
    ratio: Positive

    differentiates = True

    def steps_per_rollout(self, horizon: int) -> int:
        return self.window

    def update(self, state: TrainState, context: Context) -> Update:
        clipped: list[Tensor] = []

        def clip(time: int, gradient: Tensor) -> Tensor:  # [env, action], from the last step to the first
            norms = gradient.norm(dim=1, keepdim=True)
            clipped.insert(0, gradient * (self.ratio * norms.mean() / (norms + 1e-20)).clamp_max(1))
            return clipped[0]

        trajectory, policy = context.collect(state, differentiable=True, action_hook=clip), state.policy
        loss = context.bootstrap.policy_loss(trajectory, state, self.window, context.config.gamma)
        (gradient,) = torch.autograd.grad(loss, policy.actor.weights)
        assert trajectory.noise is not None  # A differentiable rollout keeps it.
        by_env = policy.gradient_by_env(trajectory.obs, trajectory.noise, torch.stack(clipped))  # [env, weight]
        norm = context.updates.step(context.actor(state), gradient)
        variance = len(by_env) * by_env.var(0).sum()  # Of the gradient, which is the rows' sum.
        metrics = context.bootstrap.fit(trajectory, state, self.window, context)
        return Update(trajectory, metrics | {"gradient_variance": variance}, finite=math.isfinite(norm))

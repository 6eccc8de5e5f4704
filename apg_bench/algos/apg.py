"""Analytic policy gradients: descend the return's exact gradient through the simulator.

SHAC is this algorithm with a short `window` and the TD(lambda) bootstrap.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from apg_bench.algos.base import Algorithm, Context, Metrics, Update
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Count
from apg_bench.engines.autograd import gradients_of


@dataclass(frozen=True, kw_only=True)
class APG(Algorithm):
    window: Count | None
    grad_steps_per_iteration: Count

    differentiates: ClassVar[bool] = True

    def steps_per_rollout(self, horizon: int) -> int:
        return self.window or horizon

    def updates_per_iteration(self) -> int:
        return self.grad_steps_per_iteration

    def update(self, state: TrainState, context: Context) -> Update:
        config, bootstrap, segment = context.config, context.bootstrap, context.segment
        window = config.budget.rollout_steps
        seg = min(segment.length(state, window if config.seg == "full" else config.seg, window), window)

        if objective := bootstrap.own_objective(state, context):
            trajectory = context.collect(state, seg=seg, objective=objective)
            loss, gradient = trajectory.loss, trajectory.gradient
        else:
            weights = bootstrap.reward_weights(seg, context)
            trajectory = context.collect(state, differentiable=True, seg=seg, reward_weights=weights)
            custom = bootstrap.policy_loss(trajectory, state, seg, config.gamma)
            loss, gradient = custom.item(), trajectory.gradient
            gradient = gradients_of(custom, [state.policy.actor.weights])[0] if gradient is None else gradient
            trajectory.obs, trajectory.actions = trajectory.obs.detach(), trajectory.actions.detach()  # Data to `fit`.
        assert loss is not None and gradient is not None
        metrics: Metrics = {"policy_loss": loss, "seg": seg}
        if not math.isfinite(loss) or not math.isfinite(norm := context.updates.step(context.actor(state), gradient)):
            return Update(trajectory, metrics, finite=False)
        metrics |= {"grad_norm": norm, **segment.observe(state, gradient, window)}
        return Update(trajectory, metrics | bootstrap.fit(trajectory, state, seg, context))

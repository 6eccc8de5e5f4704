"""Analytic policy gradients: descend the return's exact gradient through the simulator.

SHAC is this algorithm with a short `window` and the TD(lambda) bootstrap.
"""

import math
from dataclasses import dataclass

from apg_bench.agent.adam import clipped_step
from apg_bench.algos.base import Algorithm, Context, Metrics, Update
from apg_bench.algos.state import TrainState
from apg_bench.config.algos import APGSettings


@dataclass(frozen=True, kw_only=True)
class APG(APGSettings, Algorithm):
    def update(self, state: TrainState, context: Context) -> Update:
        config, bootstrap, segment = context.config, context.bootstrap, context.segment
        window = config.budget.rollout_steps
        seg = min(segment.length(state, window if config.seg == "full" else config.seg, window), window)

        trajectory = context.collect(state, differentiable=True, seg=seg)
        loss, gradient = bootstrap.loss_and_gradient(trajectory, state, seg, context)
        metrics: Metrics = {"policy_loss": loss, "seg": seg}
        if not math.isfinite(loss):
            return Update(trajectory, metrics, finite=False)

        norm = clipped_step([(state.actor_optimizer, gradient, context.actor_lr)], config.max_grad_norm)
        if not math.isfinite(norm):
            return Update(trajectory, metrics, finite=False)
        metrics |= {"grad_norm": norm, **segment.observe(state, gradient, window)}
        return Update(trajectory, metrics | bootstrap.fit(trajectory, state, seg, context))

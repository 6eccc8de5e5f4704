"""Policy gradients through a learned model, along real trajectories (after Amigo et al., 2025).

The env supplies every value, and the model only the derivatives between them. So its errors do not compound, and the
env may be a black box.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from apg_bench.agent.dynamics import Dynamics
from apg_bench.agent.policy import Policy
from apg_bench.algos.base import Algorithm, Context, SourceRun, Update
from apg_bench.algos.memory import load_parts
from apg_bench.algos.state import TrainState, generator_for
from apg_bench.algos.td_lambda import TDLambda
from apg_bench.config.fields import Count, Fraction, Positive
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.engines.autograd import differentiate_on_device
from apg_bench.engines.base import Trajectory


@dataclass(frozen=True, kw_only=True)
class WorldModel(Algorithm):
    """SHAC, with the simulator's derivatives replaced by the model's."""

    window: Count
    hidden: list[Count]
    model_lr: Positive
    model_steps: Count
    model_batch: Count
    capacity: Count  # The steps that the model learns from: the latest ones.
    td_lambda: Fraction
    target_keep: Fraction
    epochs: Count
    minibatches: Count

    needs_continuous_actions: ClassVar[bool] = True
    unused_keys: ClassVar[tuple[str, ...]] = UNUSED_KEYS["WorldModel"]

    def steps_per_rollout(self, horizon: int) -> int:
        return self.window

    def update(self, state: TrainState, context: Context) -> Update:
        config, real = context.config, context.collect(state)
        if not real.is_finite():
            return Update(real, {}, finite=False)
        fresh = model_rows(real, state.policy)
        if "model" not in state.memory:
            state.memory["model"] = self.new_model(real, config.seed)
        model, rows = state.memory["model"], torch.cat([state.memory.get("replay", fresh[:0]), fresh])[-self.capacity :]
        state.memory["replay"] = rows.clone() if len(rows) == self.capacity else rows
        model.normalizer.update(fresh[None])
        error = model.fit(rows, self.model_steps, self.model_batch, self.model_lr, state.generators["minibatches"])

        critic = {key: getattr(self, key) for key in ("td_lambda", "target_keep", "epochs", "minibatches")}
        bootstrap, retraced = TDLambda(**critic), through_model(model, state.policy, real)
        objective = bootstrap.objective(state, config.gamma, real.rewards.shape)
        differentiate_on_device(retraced, [], state.policy, objective, self.window)
        assert retraced.gradient is not None and retraced.loss is not None
        if not math.isfinite(norm := context.updates.step(context.actor(state), retraced.gradient)):
            return Update(real, {}, finite=False)
        metrics = {"policy_loss": retraced.loss, "grad_norm": norm, "model_error": error}
        return Update(real, metrics | bootstrap.fit(real, state, self.window, context))  # type: ignore[operator]

    def inherit_memory(self, state: TrainState, context: Context, source: SourceRun) -> list[str]:
        """Copies the model, but not the steps that it learned from, which may be another task's."""
        if "model" not in source.memory:
            return []
        if source.algo.get("hidden") != self.hidden:
            return [f"its model has algo.hidden={source.algo.get('hidden')}, so this one begins untrained"]
        task, generator = context.engine.task, generator_for("extra weights", context.config.seed)
        model = Dynamics(task.obs_dim, task.action_dim, self.hidden, generator, state.critic.weights)
        load_parts(model, source.memory["model"], "network", "normalizer")
        state.memory["model"] = model
        return []

    def new_model(self, trajectory: Trajectory, seed: int) -> Dynamics:
        sizes = trajectory.obs.shape[-1], trajectory.actions.shape[-1]
        return Dynamics(*sizes, self.hidden, generator_for("extra weights", seed), trajectory.obs)


def model_rows(trajectory: Trajectory, policy: Policy) -> Tensor:
    return Dynamics.rows(trajectory.obs, policy.squashed(trajectory.actions), trajectory.next_obs, trajectory.rewards)


def through_model(model: Dynamics, policy: Policy, real: Trajectory) -> Trajectory:
    """The same trajectory, whose rewards and next observations have the model's gradients in the actor's weights."""
    real = real.detached()
    assert real.noise is not None
    sample, obs, rewards, next_obs = policy.sampler(), real.obs[0], [], []
    for time, noise in enumerate(real.noise):
        predicted_obs, predicted_reward = model(obs, policy.squashed(sample(obs, noise)[0]))
        next_obs.append(real.next_obs[time] + (predicted_obs - predicted_obs.detach()))
        rewards.append(real.rewards[time] + (predicted_reward - predicted_reward.detach()))
        if time + 1 < len(real.noise):
            obs = torch.where(real.done[time, :, None], real.obs[time + 1], next_obs[-1])
    return replace(real, rewards=torch.stack(rewards), next_obs=torch.stack(next_obs))

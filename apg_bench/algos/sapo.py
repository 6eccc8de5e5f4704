"""Soft analytic policy optimisation (Xing et al., ICLR 2025): SHAC with an entropy bonus and two critics."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from apg_bench.agent.adam import Adam
from apg_bench.algos.base import Algorithm, Context, Metrics, SourceRun, Update, shuffled_minibatches
from apg_bench.algos.state import TrainState, generator_for, new_critic
from apg_bench.algos.td_lambda import lambda_returns
from apg_bench.config.fields import Count, Fraction, NonNegative, Number, Positive
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.engines.base import Trajectory
from apg_bench.engines.objective import Objective
from apg_bench.updates.batches import Trained, ValueBatch

_MAX_EXPONENT = 700.0  # Beyond it, exp() overflows or gives zero.


@dataclass(frozen=True, kw_only=True)
class SAPO(Algorithm):
    """With h = -log pi and a target H, each reward gains alpha (h + |H|) / (2 |H|). alpha steers h towards H."""

    window: Count
    td_lambda: Fraction
    epochs: Count
    minibatches: Count
    initial_temperature: Positive
    temperature_lr: NonNegative
    target_entropy: Number  # For each action dimension.

    differentiates: ClassVar[bool] = True
    unused_keys: ClassVar[tuple[str, ...]] = UNUSED_KEYS["SAPO"]

    def steps_per_rollout(self, horizon: int) -> int:
        return self.window

    def update(self, state: TrainState, context: Context) -> Update:
        config, critics = context.config, [context.critic(state), _second_critic(state, context)]
        temperature = math.exp(state.memory.setdefault("log_temperature", math.log(self.initial_temperature)))
        target = abs(self.target_entropy) or 0.5  # |H| for each action dimension. Zero would divide by zero.
        objective = Objective(
            config.gamma,
            scale=1 / (self.window * config.num_envs),
            critics=tuple((critic.network, critic.network.weights) for critic in critics),
            restarts=True,
            entropy_weight=temperature / (2 * target * context.engine.task.action_dim),
            entropy_offset=temperature / 2,
        )
        trajectory = context.collect(state, objective=objective)
        assert trajectory.gradient is not None and trajectory.log_probs is not None and trajectory.loss is not None
        actor, gradient = context.actor(state), trajectory.gradient
        if not math.isfinite(trajectory.loss) or not math.isfinite(norm := context.updates.step(actor, gradient)):
            return Update(trajectory, {}, finite=False)

        soft_rewards = trajectory.rewards + (objective.entropy_offset - objective.entropy_weight * trajectory.log_probs)
        metrics = self._fit_critics(critics, soft_rewards, trajectory, state, context)
        entropy = -trajectory.log_probs.mean().item() / context.engine.task.action_dim
        self._steer_temperature(state, entropy - self.target_entropy)
        metrics |= {"policy_loss": trajectory.loss, "grad_norm": norm, "entropy": entropy, "temperature": temperature}
        return Update(trajectory, metrics)

    def inherit_memory(self, state: TrainState, context: Context, source: SourceRun) -> list[str]:
        """Copies the second critic, if the source has one, and the temperature unless `initial_temperature` changed."""
        if "second_critic" in source.memory:
            _second_critic(state, context).network.load_state_dict(source.memory["second_critic"][0]["data"])
            if source.algo.get("initial_temperature") == self.initial_temperature:
                state.memory["log_temperature"] = source.memory["log_temperature"]
        return []

    def _fit_critics(
        self, critics: list[Trained], rewards: Tensor, trajectory: Trajectory, state: TrainState, context: Context
    ) -> Metrics:
        """Both learn the TD(lambda) returns of the lower one."""
        normalizer, updates = state.policy.normalizer, context.updates
        each = (updates.predict(critic.network, normalizer, trajectory.next_obs)[..., 0] for critic in critics)
        values, gamma = torch.minimum(*each), context.config.gamma
        targets = lambda_returns(rewards, values, trajectory, self.window, gamma, self.td_lambda).flatten()
        batch = ValueBatch(normalizer(trajectory.obs).flatten(0, 1), targets, targets)
        order = shuffled_minibatches(len(targets), self.epochs, self.minibatches, state.generators["minibatches"])
        return {"value_loss": sum(updates.descend(order, critic, batch)["value_loss"] for critic in critics) / 2}

    def _steer_temperature(self, state: TrainState, excess: float) -> None:
        """A step on log alpha, scaled by the excess entropy's running size as Adam would scale it."""
        square = 0.95 * state.memory.get("entropy_square", excess**2) + 0.05 * excess**2
        state.memory["entropy_square"] = square
        moved = state.memory["log_temperature"] - self.temperature_lr * excess / (math.sqrt(square) + 1e-8)
        state.memory["log_temperature"] = min(max(moved, -_MAX_EXPONENT), _MAX_EXPONENT)


def _second_critic(state: TrainState, context: Context) -> Trained:
    if "second_critic" not in state.memory:
        network = new_critic(context.config, context.engine, generator_for("extra weights", context.config.seed))
        if context.config.init_from:
            network.load_state_dict(state.critic.state_dict())
        state.memory["second_critic"] = network, Adam(network, context.config.adam)
    return Trained(*state.memory["second_critic"], context.critic_lr)  # type: ignore[call-arg]

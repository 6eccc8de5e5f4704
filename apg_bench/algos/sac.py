"""Soft actor-critic (Haarnoja et al., 2018), with a learned temperature. The task is a black box to it."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from apg_bench.agent.adam import Adam
from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.policy import Policy
from apg_bench.algos.base import Algorithm, Context, Metrics, SourceRun, Update
from apg_bench.algos.memory import load_parts
from apg_bench.algos.state import TrainState, generator_for
from apg_bench.config.fields import Count, Fraction, Natural, Number, Positive
from apg_bench.config.unused_keys import UNUSED_KEYS
from apg_bench.engines.base import Trajectory
from apg_bench.updates.autograd import Updates
from apg_bench.updates.batches import Trained, ValueBatch


@dataclass(frozen=True, kw_only=True)
class SAC(Algorithm):
    rollout_steps: Count
    gradient_steps: Count  # After each rollout.
    batch: Count
    capacity: Count  # The replay buffer holds the latest steps.
    learning_starts: Natural  # Env steps.
    target_keep: Fraction
    initial_temperature: Positive
    target_entropy: Number  # For each action dimension.

    needs_continuous_actions: ClassVar[bool] = True
    unused_keys: ClassVar[tuple[str, ...]] = UNUSED_KEYS["SAC"]

    def steps_per_rollout(self, horizon: int) -> int:
        return self.rollout_steps

    def grad_steps_per_update(self) -> int:
        return self.gradient_steps

    def update(self, state: TrainState, context: Context) -> Update:
        trajectory = context.collect(state)
        if not trajectory.is_finite():
            return Update(trajectory, {}, finite=False)
        if "replay" not in state.memory:
            state.memory["replay"] = _Replay(min(self.capacity, context.config.total_steps))
        if "critics" not in state.memory:
            state.memory["critics"] = _Critics(context, math.log(self.initial_temperature))
        replay, metrics = state.memory["replay"], Metrics()
        replay.add(trajectory, state.policy)
        steps = self.gradient_steps if replay.count >= self.learning_starts else 0
        for _ in range(steps):
            obs, actions, next_obs, *ends = replay.sample(self.batch, state.generators["minibatches"])
            noise = [torch.empty_like(actions).normal_(generator=state.generators["noise"]) for _ in range(2)]
            batch = state.policy.normalizer(obs), actions, state.policy.normalizer(next_obs), *ends, *noise
            learners = state.policy, context.actor(state), state.memory["critics"], context.critic_lr
            metrics = context.engine.graphs.run(self._learn, context.updates, *learners, context.config.gamma, batch)
        return Update(trajectory, metrics, finite=math.isfinite(metrics.get("grad_norm", 0)), grad_steps=steps)

    def inherit_memory(self, state: TrainState, context: Context, source: SourceRun) -> list[str]:
        """Copies the Q networks, and the temperature unless `initial_temperature` changed.

        The replay buffer is not copied, since its steps may be another task's.
        """
        if "critics" not in source.memory or "initial_temperature" not in source.algo:
            return [f"algo={source.algo['name']} left no Q networks there, so these begin untrained"]
        critics = state.memory["critics"] = _Critics(context, math.log(self.initial_temperature))
        load_parts(critics, source.memory["critics"], "networks", "targets")
        if source.algo["initial_temperature"] == self.initial_temperature:
            load_parts(critics, source.memory["critics"], "log_temperature")
        return []

    def _learn(
        self,
        updates: Updates,
        policy: Policy,
        actor: Trained,
        critics: Any,
        critic_lr: float,
        gamma: float,
        batch: tuple,
    ) -> Metrics:
        """One gradient step. The batch's observations are normalised."""
        obs, actions, next_obs, rewards, terminated, next_noise, noise = batch
        temperature = critics.log_temperature.exp()
        with torch.no_grad():
            next_actions, next_log_probs = _draw(policy, next_obs, next_noise)
            beyond = critics.least(next_obs, next_actions, critics.targets) - temperature * next_log_probs
            targets = rewards[:, 0] + gamma * (1 - terminated[:, 0]) * beyond
        for network, optimizer in zip(critics.networks, critics.optimizers, strict=True):
            batch_of = ValueBatch(torch.cat([obs, actions], 1), targets, targets, weight=0.5)
            rows = torch.arange(len(obs), device=obs.device)[None]
            fitted = updates.descend(rows, Trained(network, optimizer, critic_lr), batch_of)

        actions, log_probs = _draw(policy, obs, noise)
        weights = [network.weights.detach() for network in critics.networks]
        loss = (temperature * log_probs - critics.least(obs, actions, weights)).mean()
        norm = updates.step(actor, torch.autograd.grad(loss, policy.actor.weights)[0])
        entropy = -log_probs.detach().mean()
        excess = (entropy - self.target_entropy * actions.shape[1]).nan_to_num(0, 0, 0)
        critics.follow(excess, actor.lr, self.target_keep)
        return {
            "value_loss": fitted["value_loss"],
            "policy_loss": loss.detach(),
            "grad_norm": norm,
            "entropy": entropy / actions.shape[1],
            "temperature": temperature,
        }


def _draw(policy: Policy, inputs: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised observations [n, obs] -> the env's actions [n, action], and their log densities [n]."""
    means, log_std = policy.gaussian(policy.actor(inputs))
    drawn = means + log_std.exp() * noise
    return policy.squashed(drawn).clamp(-1, 1), policy.log_prob_of_squashed(drawn, noise, log_std)


class _Critics(nn.Module):
    """Two Q networks, their slow copies, and the temperature."""

    networks: Any
    optimizers: Any
    targets: Tensor  # [2, weights]
    log_temperature: Tensor
    excess_moments: Tensor  # Adam's two moments for the temperature, and its step count.

    def __init__(self, context: Context, log_temperature: float) -> None:
        super().__init__()
        config, engine, network = context.config, context.engine, context.config.network
        inputs, generator = engine.task.obs_dim + engine.task.action_dim, generator_for("extra weights", config.seed)
        shape = Architecture(inputs, network.width, 1, network.layer_norm, network.critic_widths, network.activation)
        networks = [Network(shape) for _ in range(2)]
        for each in networks:
            each.initialize(1.0, generator)
        self.networks = nn.ModuleList(networks).to(engine.device, engine.dtype)
        self.optimizers = nn.ModuleList(Adam(each, config.adam) for each in networks)
        self.register_buffer("targets", torch.stack([each.weights.detach() for each in networks]))
        self.register_buffer("log_temperature", self.targets.new_tensor(log_temperature))
        self.register_buffer("excess_moments", self.targets.new_zeros(3))
        self._adam = config.adam

    def least(self, obs: Tensor, actions: Tensor, weights: Any) -> Tensor:
        """[n]: the lower of the two Q values, under these two sets of weights."""
        inputs = torch.cat([obs, actions], 1)
        return torch.minimum(*(self.networks[0](inputs, each)[:, 0] for each in weights))

    @torch.no_grad()
    def follow(self, excess_entropy: Tensor, lr: float, keep: float) -> None:
        for target, network in zip(self.targets, self.networks, strict=True):
            target.lerp_(network.weights, 1 - keep)
        (mean, square, steps), adam = self.excess_moments, self._adam
        mean.lerp_(excess_entropy, 1 - adam.beta1)
        square.lerp_(excess_entropy.square(), 1 - adam.beta2)
        steps += 1
        deviation = (square / (1 - adam.beta2**steps)).sqrt() + adam.eps
        self.log_temperature -= lr * mean / (1 - adam.beta1**steps) / deviation


class _Replay:
    """A ring of rows: observation, action, next observation, reward and termination."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.count, self.rows, self.sizes = capacity, 0, torch.empty(0), list[int]()

    def add(self, trajectory: Trajectory, policy: Policy) -> None:
        actions, ends = policy.squashed(trajectory.actions).clamp(-1, 1), (trajectory.rewards, trajectory.terminated)
        parts = [trajectory.obs, actions, trajectory.next_obs, *(each[..., None].to(actions.dtype) for each in ends)]
        new, self.sizes = torch.cat(parts, -1).flatten(0, 1)[-self.capacity :], [part.shape[-1] for part in parts]
        if not self.count:
            self.rows = new.new_empty(self.capacity, new.shape[1])
        self.rows[(self.count + torch.arange(len(new), device=new.device)) % self.capacity] = new
        self.count += len(new)

    def sample(self, size: int, generator: torch.Generator) -> tuple[Tensor, ...]:
        chosen = torch.randint(min(self.count, self.capacity), (size,), generator=generator, device=generator.device)
        return self.rows[chosen].split(self.sizes, 1)

    def state_dict(self) -> dict[str, Any]:
        return {"count": self.count, "rows": self.rows[: self.count].clone()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """It is called after a first update has made the ring, which a longer budget may have made larger."""
        rows, count = saved["rows"], saved["count"]
        self.rows[: len(rows)], self.count = rows, count if len(rows) == self.capacity else len(rows)

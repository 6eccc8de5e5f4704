"""The minibatch losses of PPO and of a critic, under autograd. `minibatch_fused.py` is their fast twin."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState


@dataclass
class ActorBatch:
    inputs: Tensor  # [rows, obs], normalised.
    actions: Tensor  # [rows, action]
    log_probs: Tensor  # [rows], under the policy that acted.
    clip: float
    entropy_weight: float


@dataclass
class ValueBatch:
    inputs: Tensor  # [rows, obs], normalised.
    targets: Tensor  # [rows]
    values: Tensor  # [rows]: what the critic said before this update, and is clipped to.
    clip: float = math.inf
    weight: float = 1.0


class AutogradGradients:
    """Each method takes a batch and a minibatch's row indices, and returns a flat gradient."""

    def __init__(self, state: TrainState) -> None:
        self.state = state

    def actor(self, batch: ActorBatch, rows: Tensor, advantages: Tensor) -> Tensor:
        policy = self.state.policy
        log_probs, entropy = policy.log_prob_and_entropy(batch.inputs[rows], batch.actions[rows])
        ratio = (log_probs - batch.log_probs[rows]).exp()
        surrogate = torch.minimum(ratio * advantages, ratio.clamp(1 - batch.clip, 1 + batch.clip) * advantages)
        self._ratios, self._surrogates = ratio.detach(), surrogate.detach()
        return torch.autograd.grad(-surrogate.mean() - batch.entropy_weight * entropy, policy.actor.weights)[0]

    def critic(self, batch: ValueBatch, rows: Tensor) -> Tensor:
        critic = self.state.critic
        values, before, targets = critic(batch.inputs[rows])[:, 0], batch.values[rows], batch.targets[rows]
        clipped = values.clamp(before - batch.clip, before + batch.clip)
        errors = torch.maximum((values - targets).square(), (clipped - targets).square())
        self._errors = errors.detach()
        return torch.autograd.grad(batch.weight * errors.mean(), critic.weights)[0]

    def value_loss(self) -> Tensor:
        """The last minibatch's mean squared error."""
        return self._errors.mean()

    def actor_metrics(self) -> dict[str, Tensor]:
        """Of the last minibatch."""
        return {"policy_loss": -self._surrogates.mean(), "approx_kl": (self._ratios - 1 - self._ratios.log()).mean()}


def gradients_for(state: TrainState, context: Context, rows: int) -> Any:
    """Gradients of minibatches of `rows` rows, in kernels if the run is on the fused engine."""
    if context.engine.name != "fused":
        return AutogradGradients(state)
    from apg_bench.algos.minibatch_fused import FusedGradients

    kept = context.scratch.get("gradients")
    if kept is None or kept.state is not state:
        kept = context.scratch["gradients"] = FusedGradients(state, rows)
    return kept

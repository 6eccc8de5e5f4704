"""The actor with its normaliser: a diagonal Gaussian, or a categorical for discrete actions."""

import math

import torch
from torch import Tensor, nn

from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.normalizer import Normalizer

HALF_LOG_TAU = 0.5 * math.log(math.tau)


class Policy(nn.Module):
    def __init__(self, architecture: Architecture, discrete: bool, dtype: torch.dtype) -> None:
        super().__init__()
        self.discrete = discrete
        self.actor = Network(architecture).to(dtype)
        self.normalizer = Normalizer(architecture.inputs, dtype)

    def forward(self, obs: Tensor, noise: Tensor | None = None) -> Tensor:
        """Observations [..., obs] -> unclipped actions [..., action], or indices [..., 1] if discrete.

        `noise` [..., action] is standard normal. Without it the action is the greedy one.
        """
        outputs = self.actor(self.normalizer(obs))
        if not self.discrete:
            return outputs if noise is None else outputs + self.actor.log_std.exp() * noise
        if noise is not None:  # The Gumbel-max trick.
            outputs = outputs - (-torch.special.log_ndtr(noise)).log()
        return outputs.argmax(-1, keepdim=True)

    def log_prob_and_entropy(self, inputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Normalised observations [..., obs] and actions -> log densities [...], and the mean entropy."""
        outputs = self.actor(inputs)
        if self.discrete:
            log_probs = outputs.log_softmax(-1)
            return log_probs.gather(-1, actions)[..., 0], -(log_probs.exp() * log_probs).sum(-1).mean()
        log_std = self.actor.log_std
        return self.log_prob_of_noise((actions - outputs) * (-log_std).exp()), (log_std + (0.5 + HALF_LOG_TAU)).sum()

    def log_prob_of_noise(self, noise: Tensor) -> Tensor:
        """The log density [...] of the continuous action that `noise` [..., action] draws."""
        return -(0.5 * noise.square() + (self.actor.log_std + HALF_LOG_TAU)).sum(-1)


class GreedyPolicy(nn.Module):
    """A trained policy for use outside the framework: raw observations in, the env's actions out."""

    action_map: Tensor

    def __init__(self, policy: Policy, action_map: Tensor) -> None:
        """`action_map` [4, action] holds the scale, shift, low and high that fit actions to the env."""
        super().__init__()
        self.policy = policy
        self.register_buffer("action_map", action_map)

    def forward(self, obs: Tensor) -> Tensor:
        """[..., obs] -> [..., action], or integers [...] if discrete."""
        scale, shift, low, high = self.action_map.unbind()
        actions = self.policy(obs)
        if self.policy.discrete:
            return (actions + shift.long())[..., 0]
        return torch.minimum(torch.maximum(actions * scale + shift, low), high)

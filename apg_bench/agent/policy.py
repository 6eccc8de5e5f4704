"""The actor with its normaliser: a diagonal Gaussian, or categoricals for discrete actions."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.normalizer import Normalizer

HALF_LOG_TAU = 0.5 * math.log(math.tau)
LOG_STD_RANGE = -5, 2  # The clamp on a state-dependent log deviation.


class Policy(nn.Module):
    """A drawn action is what the distribution gives. The env gets its tanh if `squash` is set, and clips it."""

    def __init__(
        self,
        architecture: Architecture,
        discrete: bool,
        dtype: torch.dtype,
        *,
        choices: tuple[int, ...] = (),
        state_dependent_std: bool = False,
        squash: bool = False,
        actor: Network | None = None,
        obs_dim: int | None = None,
    ) -> None:
        """`choices` has each discrete action's number of options. With `state_dependent_std`, half of the outputs
        are log deviations. If `obs_dim` exceeds the actor's inputs, it reads the first ones, and needs no others."""
        super().__init__()
        self.discrete, self.choices = discrete, list(choices or [architecture.outputs])
        self.state_dependent_std, self.squash = state_dependent_std, squash
        self.actor = (actor or Network(architecture)).to(dtype)
        self.normalizer = Normalizer(obs_dim or architecture.inputs, dtype)

    def forward(self, obs: Tensor, noise: Tensor | None = None) -> Tensor:
        """Observations [..., obs] -> unclipped actions [..., action], which are indices if discrete.

        `noise` [..., action] is standard normal. Without it the action is the greedy one.
        """
        return self.squashed(self.sampler()(obs, noise)[0])

    def sampler(self) -> Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]:
        """(observations, noise) -> drawn actions and their log deviations. It is valid until the weights change."""
        through = self.actor.function()
        size, whole = self.actor.architecture.inputs, len(self.normalizer.shift)
        shift, scale = self.normalizer.shift[:size], self.normalizer.scale[:size]
        fixed = self.actor.log_std
        fixed_std = fixed.exp()

        def sample(obs: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
            outputs = through(((obs[..., :size] if size < whole == obs.shape[-1] else obs) - shift) * scale)
            if self.discrete:
                if noise is not None:  # The Gumbel-max trick.
                    outputs = outputs - (-torch.special.log_ndtr(noise)).log()
                return torch.stack([part.argmax(-1) for part in outputs.split(self.choices, -1)], -1), fixed
            if not self.state_dependent_std:
                return outputs if noise is None else outputs.addcmul(fixed_std, noise), fixed
            means, log_std = self.gaussian(outputs)
            return means if noise is None else means.addcmul(log_std.exp(), noise), log_std

        return sample

    def sampler_along(self, noise: Tensor) -> Callable[[Tensor, int], tuple[Tensor, Tensor]]:
        """`sampler` for a rollout's `noise` [time, env, action], as a function of the observations and the time."""
        sample = self.sampler()
        if self.discrete or self.state_dependent_std:
            return lambda obs, time: sample(obs, noise[time])
        spreads = (self.actor.log_std.exp() * noise).unbind()  # One operation for autograd, and not one a step.

        def sample_at(obs: Tensor, time: int) -> tuple[Tensor, Tensor]:
            means, log_std = sample(obs, None)
            return means + spreads[time], log_std

        return sample_at

    @torch.no_grad()
    def set_log_std(self, value: float) -> None:
        """In every state. A user's module that outputs its own is left alone."""
        self.actor.log_std.fill_(value)
        if self.state_dependent_std and type(self.actor) is Network:
            architecture = self.actor.architecture
            parts, actions = architecture.unpack(self.actor.weights), architecture.outputs // 2
            parts[architecture.layers[-1][0]][actions:], parts["bias"][actions:] = 0, value

    @torch.no_grad()
    def scale_actions(self, factors: Tensor) -> None:
        """Multiplies each action's mean and deviation by its factor [action]. A user's module keeps its means."""
        shifts = factors.log()
        self.actor.weights.mul_(self.output_factors(factors))
        self.actor.log_std[: len(factors)] += shifts
        if self.state_dependent_std and type(self.actor) is Network:
            self.actor.architecture.unpack(self.actor.weights)["bias"][len(factors) :] += shifts

    def output_factors(self, factors: Tensor) -> Tensor:
        """Flat: each action's factor for the output layer's weights of its mean, and 1 for all other weights."""
        flat, architecture = torch.ones_like(self.actor.weights), self.actor.architecture
        if type(self.actor) is Network:
            parts, count = architecture.unpack(flat), len(factors)
            parts[architecture.layers[-1][0]][:count], parts["bias"][:count] = factors[:, None], factors
        return flat

    def squashed(self, drawn: Tensor) -> Tensor:
        return drawn.tanh() if self.squash else drawn

    def gaussian(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The actor's outputs -> means [..., action], and log deviations that broadcast against them."""
        if not self.state_dependent_std:
            return outputs, self.actor.log_std
        means, log_std = outputs.chunk(2, -1)
        return means, log_std.clamp(*LOG_STD_RANGE)

    def log_prob_and_entropy(self, inputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Normalised observations [..., obs] and drawn actions -> log densities [...], and the mean entropy.

        Both are from before any squashing, which cancels in a ratio of densities. A differentiable rollout's own
        actions and their inputs are held fixed, as the score function requires.
        """
        if _is_sampled(actions):
            inputs, actions = inputs.detach(), actions.detach()
        outputs = self.actor(inputs)
        if self.discrete:
            each = [part.log_softmax(-1) for part in outputs.split(self.choices, -1)]
            chosen = [part.gather(-1, actions[..., index, None]) for index, part in enumerate(each)]
            joined = torch.cat(each, -1)
            return torch.cat(chosen, -1).sum(-1), -(joined.exp() * joined).sum(-1).mean()
        means, log_std = self.gaussian(outputs)
        log_probs = self.log_prob_of_noise((actions - means) * (-log_std).exp(), log_std)
        return log_probs, (log_std + (0.5 + HALF_LOG_TAU)).sum(-1).mean()

    def gradient_by_env(self, obs: Tensor, noise: Tensor, action_gradients: Tensor) -> Tensor:
        """Each env's share [env, weight] of a loss's gradient in the actor's weights.

        The arguments are [time, env, ...]: a rollout's observations and noise, and the loss's gradients in its actions.
        """
        shares: list[Tensor] = []
        for own_obs, own_noise, slopes in zip(
            *(each.unbind(1) for each in (obs, noise, action_gradients)), strict=True
        ):
            drawn, _ = self.sampler()(own_obs.detach(), own_noise)
            shares += torch.autograd.grad(drawn, self.actor.weights, slopes)
        return torch.stack(shares)

    def log_prob_of_noise(self, noise: Tensor, log_std: Tensor | None = None) -> Tensor:
        """The log density [...] of the continuous action that `noise` [..., action] draws."""
        return -(0.5 * noise.square() + ((self.actor.log_std if log_std is None else log_std) + HALF_LOG_TAU)).sum(-1)

    def log_prob_of_squashed(self, drawn: Tensor, noise: Tensor, log_std: Tensor) -> Tensor:
        """The log density [...] of the action that the env gets."""
        log_prob = self.log_prob_of_noise(noise, log_std)
        return log_prob - 2 * (math.log(2) - drawn - F.softplus(-2 * drawn)).sum(-1) if self.squash else log_prob


def mark_as_sampled(actions: Tensor) -> None:
    """Tells `log_prob_and_entropy` that these actions, which have a gradient, came from a rollout."""
    node: Any = actions.grad_fn
    node.metadata["sampled"] = True


def _is_sampled(actions: Tensor) -> bool:
    node: Any = actions.grad_fn
    while node and "sampled" not in node.metadata:  # Slices and reshapes have one input.
        node = node.next_functions[0][0] if len(node.next_functions) == 1 else None
    return node is not None


class Scripted:
    """A function (observations, noise) -> actions, with what the unfused engines ask of a `Policy`."""

    def __init__(self, act: Callable[..., Tensor]) -> None:
        self.act = act

    def sampler(self) -> Callable[[Tensor, Tensor | None], tuple[Tensor, None]]:
        return lambda obs, noise: (self.act(obs) if noise is None else self.act(obs, noise), None)

    def sampler_along(self, noise: Tensor) -> Callable[[Tensor, int], tuple[Tensor, None]]:
        return lambda obs, time: (self.act(obs, noise[time]), None)

    def squashed(self, drawn: Tensor) -> Tensor:
        return drawn


def steppable(policy: Callable[..., Tensor]) -> Any:
    """The policy itself, unless it is a plain function or has a `forward` of its own."""
    return policy if getattr(type(policy), "forward", None) is Policy.forward else Scripted(policy)


class GreedyPolicy(nn.Module):
    """A trained policy for use outside the framework: raw observations in, the env's actions out."""

    action_map: Tensor
    ignores_extra_obs = False  # If set, it accepts more observations than it was trained on, and uses the first ones.

    def __init__(
        self, policy: Policy, action_map: Tensor, whole_numbers: bool = False, is_scalar: bool | None = None
    ) -> None:
        """`action_map` [4, action] holds the scale, shift, low and high that fit actions to the env."""
        super().__init__()
        self.policy, self.whole_numbers = policy, whole_numbers
        self.is_scalar = policy.discrete if is_scalar is None else is_scalar
        self.register_buffer("action_map", action_map)

    def forward(self, obs: Tensor) -> Tensor:
        """[..., obs] -> [..., action]; for a Discrete space, integers [...]."""
        scale, shift, low, high = self.action_map.unbind()
        obs = torch.as_tensor(obs, dtype=scale.dtype)
        if self.ignores_extra_obs:  # A slice would make an export refuse observations that have no extra ones.
            obs = obs.index_select(-1, torch.arange(self.policy.actor.architecture.inputs, device=obs.device))
        actions = self.policy(obs)
        if self.policy.discrete:
            return (actions + shift.long())[..., 0] if self.is_scalar else actions + shift.long()
        fitted = torch.minimum(torch.maximum(actions * scale + shift, low), high)
        return fitted.round().long() if self.whole_numbers else fitted


class PolicyWithHistory(nn.Module):
    """For a run with `obs_history`: (obs [n, obs], memory [n, memory_size]) -> the action, and the next memory.

    The memory is zeros when an episode begins. It then holds a 1, and the earlier observations.
    """

    def __init__(self, policy: Callable[[Tensor], Tensor], obs_size: int, length: int) -> None:
        super().__init__()
        self.policy, self.obs_size, self.length = policy, obs_size, length
        self.memory_size = 1 + (length - 1) * obs_size

    def forward(self, obs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        memory = torch.as_tensor(memory)
        obs = torch.as_tensor(obs, dtype=memory.dtype)
        obs = obs.index_select(1, torch.arange(self.obs_size, device=memory.device))
        shown = torch.cat([memory[:, 1:].where(memory[:, :1] > 0, obs.repeat(1, self.length - 1)), obs], 1)
        return self.policy(shown), torch.cat([torch.ones_like(obs[:, :1]), shown[:, self.obs_size :]], 1)


StandalonePolicy = GreedyPolicy | PolicyWithHistory


def copy_on_cpu(policy: Policy) -> Policy:
    """In float32. A policy that is so already is not copied."""
    weights = policy.actor.weights
    return policy if weights.is_cpu and weights.dtype == torch.float32 else copy.deepcopy(policy).cpu().float()

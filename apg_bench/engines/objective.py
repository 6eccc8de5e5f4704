"""A loss that an engine differentiates while it rolls out. `kernels/rollout.h` computes the same."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.agent.network import Network
from apg_bench.agent.normalizer import Normalizer
from apg_bench.engines.graphs import is_exactly
from apg_bench.engines.power_transform import NO_TRANSFORM, PowerTransform
from apg_bench.engines.records import Trajectory


@dataclass
class Objective:
    """Minus `scale` times the summed returns of the rollout's pieces. A piece ends with its segment.

        G[t] = r[t] + gamma ((1 - lam) V[t + 1] + lam G[t + 1])    inside a piece
        G[t] = r[t] + gamma V[t + 1]                               at its last step

    V is the critics' mean, and zero after a termination. r first goes through the power transform `root`, and then
    gains `entropy_offset - entropy_weight * log pi`.
    """

    gamma: float
    scale: float = 1.0
    critics: tuple[tuple[Network, Tensor], ...] = ()  # At most two, each with the weights to use. They get no gradient.
    restarts: bool = False  # Whether a piece also ends with its episode.
    bootstraps_last: bool = True  # Whether V counts after the rollout's last step.
    chains: bool = False  # Whether a segment's return also counts, detached and discounted, in each earlier one's.
    lam: float = 1.0
    entropy_weight: float = 0.0
    entropy_offset: float = 0.0
    adjoint_clip: float | None = None  # See `clipped_adjoints`.
    per_action: bool = False  # Find each action's dG[t] / da[t] instead of the gradient in the weights.
    bootstraps_time_limit: bool = True  # Whether V counts after an episode's last step.
    root: PowerTransform = NO_TRANSFORM

    def ends(self, trajectory: Trajectory, seg: int) -> Tensor:
        """[time, env]: where a piece ends."""
        ends = trajectory.done.clone() if self.restarts else torch.zeros_like(trajectory.done)
        ends[seg - 1 :: seg] = ends[-1] = True
        return ends

    def terms(self, trajectory: Trajectory, normalizer: Normalizer, ends: Tensor) -> Tensor:
        """[time, env]: G[t] less its share of G[t + 1]."""
        terms = self.root.of(trajectory.rewards)
        if not is_exactly(self.entropy_weight, 0):
            assert trajectory.log_probs is not None
            terms = terms + (self.entropy_offset - self.entropy_weight * trajectory.log_probs)
        if self.critics:
            has_no_value = trajectory.terminated if self.bootstraps_time_limit else trajectory.done
            needed = (ends | (self.lam < 1)) & ~has_no_value
            needed[-1] &= self.bootstraps_last

            def value(obs: Tensor) -> Tensor:
                inputs = normalizer(obs)
                return torch.stack([critic(inputs, weights.detach())[:, 0] for critic, weights in self.critics]).mean(0)

            shares = self.gamma * (1 - self.lam * (~ends).to(terms.dtype))
            terms = terms + shares * where_needed(needed, value, trajectory.next_obs)
        return terms

    def loss(self, terms: Tensor, ends: Tensor, seg: int) -> Tensor:
        time = torch.arange(len(terms), device=terms.device)[:, None]
        begun = (time * ends.roll(1, 0)).cummax(0).values
        weighted = (self.gamma * self.lam) ** (time - begun).to(terms.dtype) * terms
        if self.chains:
            repeats = (self.gamma ** (time[::seg].to(terms.dtype))).cumsum(0) - 1
            weighted = weighted + weighted.detach() * repeats[time[:, 0] // seg]
        return -self.scale * weighted.sum()

    def to_go(self, terms: Tensor, ends: Tensor) -> Tensor:
        """G [time, env], without a gradient."""
        return accumulate_backward(terms.detach(), (~ends).to(terms.dtype) * (self.gamma * self.lam))


def where_needed(needed: Tensor, function: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """`function` of `inputs` [time, env, size] where `needed` [time, env] is set, and zero elsewhere."""
    if needed.is_cpu:
        return inputs.new_zeros(needed.shape).masked_scatter(needed, function(inputs[needed]))
    # Selecting rows would wait for the device to count them.
    return function(inputs.where(needed[..., None], 0).flatten(0, 1)).view(needed.shape).where(needed, 0)


def accumulate_backward(terms: Tensor, factors: Tensor) -> Tensor:
    """y[t] = terms[t] + factors[t] * y[t + 1], with nothing after the end; not differentiable.

    Doubling the span at each pass takes log2(time) operations where a loop over time takes `time`.
    """
    sums, steps, span = terms.clone(), terms.shape[0], 1
    factors = factors[:-1]
    while span < steps:
        sums[:-span].add_(factors * sums[span:])
        factors = factors[:-span] * factors[span:]
        span *= 2
    return sums

"""The analytic and the score-function estimate of one policy gradient, and how good each is.

The objective is the noisy policy's expected discounted return over whole episodes. Success does not end
them, as a failure does: that would add a jump which only the score function sees. Cut into segments, both
estimators credit an action with the rewards up to its segment's end, so they have the same expectation.
"""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from apg_bench.activity import doing
from apg_bench.agent.policy import Policy
from apg_bench.algos.returns import accumulate_backward
from apg_bench.algos.state import generator_for
from apg_bench.engines.base import Engine, Trajectory, until_first
from apg_bench.errors import UserError

KINDS = ("analytic", "score")
REFERENCE_BATCH = 512


class Estimators:
    def __init__(self, engine: Engine, policy: Policy, gamma: float, seed: int) -> None:
        self.engine, self.policy, self.gamma = engine, policy, gamma
        self.generator = generator_for("analysis", seed, device=engine.device)

    def sample(self, episodes: int, seg: int, steps: int | None = None) -> Tensor:
        """Both estimates [2, weights] from the same fresh episodes, of `steps` steps or the task's horizon."""
        starts = self.engine.task.reset(episodes, self.generator)
        noise = self.engine.noise(steps or self.engine.task.horizon, episodes, self.generator)
        trajectory = self.engine.whole_episodes(self.policy, starts, noise, differentiable=True, seg=seg)
        time = torch.arange(len(noise), device=noise.device)[:, None]
        rewards = trajectory.rewards * until_first(trajectory.done)
        discounted = rewards * self.gamma ** time.to(noise.dtype)
        analytic = discounted.sum(0).mean()
        objectives = analytic, self._score_surrogate(trajectory, discounted.detach(), (time + 1) % seg > 0)
        return torch.stack([torch.autograd.grad(value, self.policy.actor.weights)[0] for value in objectives]).double()

    def _score_surrogate(self, trajectory: Trajectory, discounted: Tensor, continues: Tensor) -> Tensor:
        """REINFORCE with reward-to-go. Its baseline is the other episodes' mean, which adds no bias."""
        to_go, episodes = accumulate_backward(discounted, continues.to(discounted.dtype)), discounted.shape[1]
        advantages = (to_go - to_go.mean(1, keepdim=True)) * (episodes / (episodes - 1))
        log_probs, _ = self.policy.log_prob_and_entropy(self.policy.normalizer(trajectory.obs), trajectory.actions)
        return (log_probs * advantages).sum(0).mean()


@dataclass
class Study:
    segments: pd.DataFrame  # A row a segment length and estimator.
    horizons: pd.DataFrame  # A row a horizon and estimator.
    references: dict[str, float]  # Cosines that say how far each reference can be trusted.
    batch: int
    reference_episodes: int


def measure(estimators: Estimators, lengths: list[int] | None, batch: int, batches: int, reference: int) -> Study:
    horizon = estimators.engine.task.horizon
    lengths = sorted(set(lengths or [*(seg for seg in (1, 2, 5, 10, 25, 50) if seg < horizon), horizon]))
    if lengths[-1] > horizon:
        raise UserError(f"--lengths: {lengths[-1]} is longer than an episode, which has {horizon} steps")

    size = max(2, min(REFERENCE_BATCH, reference // 2))
    count = max(1, reference // (2 * size))
    halves = _sampled(estimators, "the reference", 2 * count, size, horizon).unflatten(0, (2, count)).mean(1)
    truths = halves.mean(0)
    agreements = (float(cosine_similarity(first, second, dim=0)) for first, second in halves.unbind(1))
    references = {f"{kind}_halves": cosine for kind, cosine in zip(KINDS, agreements, strict=True)}
    references["between"] = float(cosine_similarity(truths[0], truths[1], dim=0))

    segments, horizons = [], []
    for length in lengths:
        cut = short = _sampled(estimators, f"segments of {length}", batches, batch, length)
        if length < horizon:
            short = _sampled(estimators, f"episodes of {length}", batches, batch, length, length)
        for kind, samples, short_samples in zip(KINDS, cut.unbind(1), short.unbind(1), strict=True):
            means = (float(cosine_similarity(samples, truth[None]).mean()) for truth in truths)
            cosines = {f"cosine_to_{name}": mean for name, mean in zip(KINDS, means, strict=True)}
            segments.append({"seg": length, "estimator": kind, "variance": float(samples.var(0).sum()), **cosines})
            horizons.append({"horizon": length, "estimator": kind, "norm": float(short_samples.norm(dim=1).mean())})
    return Study(pd.DataFrame(segments), pd.DataFrame(horizons), references, batch, 2 * count * size)


def _sampled(
    estimators: Estimators, what: str, count: int, episodes: int, seg: int, steps: int | None = None
) -> Tensor:
    """[count, 2, weights]"""
    with doing(f"Sampling gradients for {what}", count, "batches") as activity:
        return torch.stack([estimators.sample(episodes, seg, steps) for _ in activity.through(range(count))])

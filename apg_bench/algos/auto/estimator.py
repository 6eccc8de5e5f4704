"""When to believe the analytic gradient.

The action gradient g misses every jump in the return, such as a failure, a threshold or a fixed cost. The score
function's estimate s = A noise / std of the same quantity misses none, and is far noisier. The actor follows
g + w (s - g), and each action's w minimises the mean squared error of the mean of n updates:

    w = (n bias^2 + Cov(g, g - s)) / (n bias^2 + Var(s - g))

One action's two estimates say little, so both are averaged over the batch: times 1, times each observation, and times
each observation's absolute value. That is the gradient of an actor that is linear in those features.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from apg_bench.algos.auto.state import AutoState

KEEP = 0.9  # The decay of the running means, at each update.
AVERAGED_UPDATES = 10  # n: the updates over which the optimiser averages noise away.
MARGIN = 2.0  # A running mean shows a bias only beyond so many times its own variance.
LAMBDAS = 0.2, 0.98  # The range of the action gradients' lambda.
LAMBDA_STEP = 0.02  # Its largest change at an update.


class Estimates(NamedTuple):
    """Running means, over the updates, of that linear actor's two gradients and their variances."""

    analytic: Tensor  # [feature, action]
    score: Tensor  # [feature, action]
    gap_variance: Tensor  # [action]: Var(s - g), summed over the features.
    covariance: Tensor  # [action]: Cov(g, g - s), likewise.

    @property
    def score_weights(self) -> Tensor:
        """[action]"""
        chance = self.gap_variance * (1 - KEEP) / (1 + KEEP)
        bias = AVERAGED_UPDATES * ((self.score - self.analytic).square().sum(0) - MARGIN * chance).relu()
        return ((bias + self.covariance) / (bias + self.gap_variance)).nan_to_num(0).clamp(0, 1)

    @property
    def agreement(self) -> Tensor:
        """The cosine between the two estimates."""
        return torch.cosine_similarity(self.analytic.flatten(), self.score.flatten(), 0, eps=1e-30)


def running_estimates(before: tuple[Tensor, ...] | None, inputs: Tensor, analytic: Tensor, score: Tensor) -> Estimates:
    """The running means after a rollout. `inputs` are [time, env, obs], and both estimates [time, env, action]."""
    inputs = inputs.clamp(-3, 3)
    features = torch.cat([torch.ones_like(inputs[..., :1]), inputs, inputs.abs() - math.sqrt(2 / math.pi)], -1).permute(
        1, 2, 0
    )
    # Envs are independent, so their spread gives the variance of their mean.
    of_analytic, of_score = (features @ each.transpose(0, 1) / len(each) for each in (analytic, score))
    centred, gap = of_analytic - of_analytic.mean(0), of_analytic - of_score
    gap, pairs = gap - gap.mean(0), len(gap) * max(len(gap) - 1, 1)
    spreads = (each.sum((0, 1)) / pairs for each in (gap.square(), centred * gap))
    latest = of_analytic.mean(0), of_score.mean(0), *spreads
    before = before or tuple(map(torch.zeros_like, latest))
    return Estimates(*(old.lerp(new.nan_to_num(0, 0, 0), 1 - KEEP) for old, new in zip(before, latest, strict=True)))


def growth(gradients: Tensor) -> Tensor:
    """How much longer action gradients [time, env, action] get by looking ahead.

    A rollout's last ones look one step ahead, and its first ones as far as lambda lets them. They estimate the same
    thing, so what the first ones have in excess is the noise of chaos.
    """
    sizes = gradients.norm(dim=2)
    return sizes[: (len(sizes) + 1) // 2].mean() / sizes[-1].mean()


def steer_lambda(own: AutoState, excess: float) -> None:
    """`excess` is the growth, as a share of what is allowed."""
    if 0 < excess < math.inf:
        change = LAMBDA_STEP * min(max(math.log(excess), -1), 1)
        own.analytic_lambda = min(max(own.analytic_lambda - change, LAMBDAS[0]), LAMBDAS[1])

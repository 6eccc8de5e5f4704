"""Least squares on a replay's errors, with intervals. docs/fitting.md has the method.

One pass back gives each window's gradient. With random signs in place of the errors, the products of those gradients
average to the Gauss-Newton Hessian, so that costs a few passes and no Jacobian.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.config.machine import allotted_cores
from apg_bench.fitting.posterior import Quadratic, Unknowns, learned_variances

OUTLIER = 3.0  # Deviations, beyond which an error counts less than its square.
LEAST_NOISE = 2e-5  # The replay itself is in float32.
BLOW_UP = 100.0  # The error that a replay gets once it is not finite.
ROUNDS = 10  # At most. Each has a new Hessian, new weights for the channels, and new priors.
STEPS = 12  # Quasi-Newton steps in a round, at most.
PROBES = 2.5  # Random gradients that make up a Hessian, for each unknown that the log bears on,
LAST_PROBES = 8.0  # and those for the intervals' Hessian.
FEWEST_PROBES = 256
SETTLED = 0.005  # It is done when a round lowers the channels' errors by less than this share.
MISFIT = 10.0  # Errors that stay correlated over so many samples come from the model's form, and not from noise.
EVIDENCE = 5.0  # The natural logarithm of the odds that a group needs, to leave the file's values.
MISFIT_CHANNELS = 3.0  # With a misfit, it must also remove as much squared error as so many channels have.
AT_ONCE = 32  # Cotangents in one pass back.
VAGUE = 0.25  # An unknown is vague if the log leaves this share of its prior's variance.
CHEAP = 4.0  # A vague unknown returns to zero, if that costs less than this chi-square.


class Replayed(NamedTuple):
    predictions: Tensor  # [step, channel, window]
    measured: Tensor  # The same, with NaN where there is no sample.
    pull_back: Callable[[Tensor], Tensor]  # Cotangents [count, step, channel, window] -> [count, window, unknown]


class Replay(Protocol):
    @property
    def chunks(self) -> Sequence[Any]: ...

    def replay(self, chunk: Any, unknowns: np.ndarray) -> Replayed: ...


class Estimate(NamedTuple):
    value: np.ndarray  # [unknown]
    centre: np.ndarray  # Of the intervals. It differs a little, where unknowns have returned to zero.
    covariance: np.ndarray
    widest: np.ndarray  # The priors' variances, before the log narrowed them.
    windows: int


class _Point(NamedTuple):
    at: np.ndarray
    cost: float
    gradients: np.ndarray  # [window, unknown]
    noise: np.ndarray

    @property
    def centred(self) -> np.ndarray:
        return self.gradients - self.gradients.mean(0)


def estimate(
    replay: Replay,
    unknowns: Unknowns,
    start: np.ndarray,
    refresh: Callable[[np.ndarray], object] = lambda unknowns: None,
) -> Estimate:
    """`refresh` is told of each round's start, for what the replay holds fixed within a round."""
    # BLAS's own threads would only spin, on matrices this small.
    with ThreadPoolExecutor(allotted_cores()) as pool, threadpool_limits(1, "blas"), doing("Fitting"):
        fit, at = _Fit(replay, unknowns, pool), start.clip(unknowns.low, unknowns.high)
        noise, rows = fit.evaluate(at, None).noise, PROBES * len(at)
        for _ in range(ROUNDS):
            refresh(at)
            point, cost = fit.linearized(at, noise, rows)
            variances = fit.variances(point, cost)
            after = fit.descended(point, cost, variances, noise)
            gain, at, noise = np.log(noise / after.noise).mean(), after.at, after.noise
            rows = PROBES * _determined(cost, unknowns.widest)
            if abs(gain) < SETTLED:
                if fit.is_strict or fit.inflation < MISFIT or len(set(np.array(unknowns.groups)[variances > 0])) == 1:
                    break
                fit.is_strict = True
        refresh(at)
        return fit.concluded(at, noise, max(LAST_PROBES * _determined(cost, variances), rows))


def _determined(cost: Quadratic, variances: np.ndarray) -> float:
    """The number of directions in which the log outweighs the prior."""
    return float((cost.covariance(variances) * cost.hessian).sum())


class _Fit:
    def __init__(self, replay: Replay, unknowns: Unknowns, pool: ThreadPoolExecutor) -> None:
        self.replay, self.unknowns, self.pool = replay, unknowns, pool
        self.inflation = 1.0  # Errors that are alike from sample to sample say less than their number.
        self.is_strict = False  # Set once a misfit has remained.
        self.windows = self.samples = self.rows = self.passes = 0

    def evaluate(self, at: np.ndarray, noise: np.ndarray | None) -> _Point:
        """Without `noise`, it only measures that."""

        def of_chunk(chunk: Any) -> tuple[Any, ...]:
            replayed = self.replay.replay(chunk, at)
            errors, is_known = _errors(replayed)
            sizes = errors.abs() if noise is None else errors.abs().minimum(torch.tensor(2 * OUTLIER * noise)[:, None])
            sums = (sizes.double() ** 2).sum((0, 2)).numpy(), is_known.sum((0, 2)).numpy(), is_known.any(0).any(0)
            if noise is None:
                return 0.0, np.zeros((int(sums[2].sum()), len(at))), *sums[:2]
            errors = errors / (deviations := torch.tensor(noise, dtype=torch.float32)[:, None])
            roots = (1 + (errors.double() / OUTLIER) ** 2).sqrt()  # The pseudo-Huber loss.
            gradients = replayed.pull_back((errors / roots.float() / deviations)[None])[0, sums[2]]
            return float(OUTLIER**2 * (roots - 1).sum()), _finite(gradients).numpy(), *sums[:2]

        costs, gradients, squares, counts = zip(*self.pool.map(of_chunk, self.replay.chunks), strict=True)
        self.windows, self.samples = sum(map(len, gradients)), int(np.sum(counts, 0).max())
        return _Point(
            at,
            sum(costs),
            np.concatenate(gradients),
            np.sqrt(sum(squares) / np.sum(counts, 0).clip(1)).clip(LEAST_NOISE),
        )

    def linearized(self, at: np.ndarray, noise: np.ndarray, rows: float) -> tuple[_Point, Quadratic]:
        each, self.passes = math.ceil(max(rows, FEWEST_PROBES) / self.windows), self.passes + 1

        def of_chunk(number: int) -> Tensor:
            replayed = self.replay.replay(self.replay.chunks[number], at)
            (errors, is_known), deviations = _errors(replayed), torch.tensor(noise, dtype=torch.float32)[:, None]
            weights = is_known * (1 + (errors / deviations / OUTLIER) ** 2) ** -0.5 / deviations
            generator, total = torch.Generator().manual_seed(self.passes << 20 | number), torch.zeros(()).double()
            for count in np.diff([*range(0, each, AT_ONCE), each]):
                signs = torch.empty(count, *weights.shape).bernoulli_(0.5, generator=generator).sub_(0.5)
                gradients = _finite(replayed.pull_back(signs.mul_(2 * weights)).flatten(0, 1))
                total = total + gradients.T @ gradients
            return total

        hessian = np.asarray(sum(self.pool.map(of_chunk, range(len(self.replay.chunks))))) / each
        point, self.rows = self.evaluate(at, noise), each * self.windows
        # The windows' gradients vary by as much as the Hessian says if the errors are independent, and else by more.
        spread = point.centred.T @ point.centred
        for _ in range(3):
            covariance = Quadratic(hessian / self.inflation, at).covariance(self.unknowns.widest)
            self.inflation = max((covariance * spread).sum() / max((covariance * hessian).sum(), 1e-300), 1.0)
        hessian = hessian / self.inflation
        return point, Quadratic(hessian, hessian @ at - point.gradients.sum(0) / self.inflation)

    def variances(self, point: _Point, cost: Quadratic) -> np.ndarray:
        """If the model lacks an effect, any group can absorb a little of it. A group then needs more evidence."""
        with_misfit = MISFIT_CHANNELS * self.samples / self.inflation / 2 * self.is_strict
        return learned_variances(cost, self.unknowns, point.centred / self.inflation, max(EVIDENCE, with_misfit))

    def descended(self, point: _Point, cost: Quadratic, variances: np.ndarray, noise: np.ndarray) -> _Point:
        """BFGS from that Hessian, within the bounds."""
        low, high, hessian = self.unknowns.low, self.unknowns.high, cost.hessian.copy()
        precisions = 1 / np.where(variances > 0, variances, np.inf)

        def objective(each: _Point) -> float:
            return each.cost / self.inflation + precisions @ each.at**2 / 2

        def minimum(near: _Point) -> np.ndarray:
            linear = hessian @ near.at - near.gradients.sum(0) / self.inflation
            return Quadratic(hessian, linear).minimum(variances, self.unknowns, near.at)

        if (point.at != np.clip(0, low, high))[variances == 0].any():  # Dropped groups go to zero at any cost.
            rest = self.evaluate(np.where(variances > 0, point.at, np.clip(0, low, high)), noise)
            point = min(self.evaluate(minimum(point), noise), rest, key=objective)
        first, length = objective(point), 1.0
        for _ in range(STEPS):
            trial = self.evaluate(point.at + length * (minimum(point) - point.at), noise)
            step, change = trial.at - point.at, (trial.gradients - point.gradients).sum(0) / self.inflation
            if (curvature := step @ change) > 1e-3 * (expected := step @ (pushed := hessian @ step)) > 0:
                hessian += np.outer(change, change) / curvature - np.outer(pushed, pushed) / expected
            if (gain := objective(point) - objective(trial)) <= 0:
                length /= 3
            else:
                point, length = trial, min(2 * length, 1)
            if abs(gain) < max(0.3 + 5e-3 * (variances > 0).sum(), 2e-3 * (first - objective(point))) and length > 0.1:
                break
        return point

    def concluded(self, at: np.ndarray, noise: np.ndarray, rows: float) -> Estimate:
        unknowns, (point, cost) = self.unknowns, self.linearized(at, noise, rows)
        variances = self.variances(point, cost)
        centre = self.descended(point, cost, variances, noise)
        covariance = cost.covariance(variances)
        # A Hessian from few rows has too large an inverse.
        covariance *= max(1 - _determined(cost, variances) / self.rows, 0.5)
        # Where the windows disagree by more than the noise explains, their own spread counts.
        shifts = centre.centred @ covariance / self.inflation
        spread = (shifts**2).sum(0) * self.windows / max(self.windows - 1, 1)
        widening = np.sqrt((spread / covariance.diagonal().clip(1e-300)).clip(1))
        # What was left at the file's values has the interval that it would have if all were free.
        is_left, if_free = variances == 0, cost.covariance(unknowns.widest * (unknowns.low < unknowns.high))
        # If the errors are more than noise, the model lacks something, and what was left may not be right either.
        if self.inflation > MISFIT:
            widening = np.maximum(widening, np.sqrt(if_free.diagonal() / covariance.diagonal().clip(1e-300))) * ~is_left
        widened = widening * covariance * widening[:, None] + if_free * np.outer(is_left, is_left)

        kept = _without_needless(centre.at, covariance, variances)
        final = centre if (kept == variances).all() else self.descended(centre, cost, kept, noise)
        # The quadratic model knows no constraints, so the true cost has the last word.
        if (final.cost - centre.cost) / self.inflation > CHEAP / 2 * (kept != variances).sum():
            final = centre
        return Estimate(final.at, centre.at, widened, unknowns.widest, self.windows)


def _without_needless(mean: np.ndarray, covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The variances, with zero for each unknown that the log says little of, and that others can stand in for."""
    mean, covariance, kept = mean.copy(), covariance.copy(), variances.copy()
    shares = covariance.diagonal() / variances.clip(1e-300)
    for each in np.argsort(-shares)[: (shares > VAGUE).sum()]:
        if covariance[each, each] > VAGUE * variances[each] and mean[each] ** 2 < CHEAP * covariance[each, each]:
            gains, kept[each] = covariance[each] / covariance[each, each], 0
            mean, covariance = mean - gains * mean[each], covariance - np.outer(gains, covariance[each])
    return kept


def _errors(replayed: Replayed) -> tuple[Tensor, Tensor]:
    """They are zero where there is no sample. Also returns where there is one."""
    is_known = ~replayed.measured.isnan()
    errors = (replayed.predictions - replayed.measured).nan_to_num(BLOW_UP).clamp(-BLOW_UP, BLOW_UP)
    return errors * is_known, is_known


def _finite(gradients: Tensor) -> Tensor:
    """[row, unknown], with zeros for a window that blew up."""
    return gradients.where(gradients.isfinite().all(1, keepdim=True), 0)

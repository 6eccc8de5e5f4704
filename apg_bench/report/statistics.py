"""Statistics over seeds, after Agarwal et al., "Deep RL at the Edge of the Statistical Precipice" (2021)."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

RESAMPLES = 2000
MIN_SEEDS = 3  # For a probability of improvement.
MIN_SEEDS_FOR_INTERVAL = 5  # With fewer, a bootstrap interval is just the seeds' range.


def interquartile_mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    return stats.trim_mean(values, 0.25, axis=axis)


def bootstrap_interval(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% percentile interval of the interquartile mean over the last axis, which needs two seeds."""
    result = stats.bootstrap(
        (values,), interquartile_mean, n_resamples=RESAMPLES, axis=-1, method="percentile", rng=np.random.default_rng(0)
    )
    return result.confidence_interval.low, result.confidence_interval.high


def probability_of_improvement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The chance that a run of `first` beats one of `second`, over the last axis; a tie counts as half."""
    wins = stats.mannwhitneyu(first, second, axis=-1, method="asymptotic").statistic
    return wins / (first.shape[-1] * second.shape[-1])


@dataclass(frozen=True)
class Cost:
    """The mean cost of reaching a threshold.

    A seed that never does counts with its whole budget, which is too little. One that is past the threshold when it
    is first evaluated counts with that evaluation's cost, which may be far too much.
    """

    mean: float
    reached: int
    seeds: int
    at_once: int = 0
    fell_back: int = 0  # Seeds that passed it, but ended below it. They do not count as `reached`.

    @property
    def is_lower_bound(self) -> bool:
        return self.reached < self.seeds

    @property
    def is_upper_bound(self) -> bool:
        return self.at_once > 0


def speed_up(baseline: Cost, other: Cost) -> str:
    at_least, at_most = baseline.is_lower_bound or other.is_upper_bound, other.is_lower_bound or baseline.is_upper_bound
    if (at_least and at_most) or not (baseline.mean and other.mean):
        return "unknown"
    return f"{'> ' if at_least else '< ' if at_most else ''}{baseline.mean / other.mean:.2f}x"

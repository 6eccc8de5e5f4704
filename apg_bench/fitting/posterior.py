"""What a quadratic model of the cost says of the unknowns: which groups differ from the file, and by how much.

Each group has a normal prior around zero. Its variance is the one that makes the log most likely (MacKay, 1992), and a
group for which the log has no clear evidence gets none.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

ALWAYS = ""  # The group of the unknowns that are always fitted, under a prior of variance 1.
NEGLIGIBLE = 1e-7  # A variance.
UPDATES = 40  # Of the variances, before the first group is judged.
MOST_CUTS = 15  # Rounds of cutting planes.
STIFF = 1e3  # A cutting plane's penalty, over the cost's own curvature.


class Unknowns(NamedTuple):
    """Each [unknown]."""

    low: np.ndarray
    high: np.ndarray
    groups: list[str]
    widest: np.ndarray  # The largest variance that its group may have.
    # For each further, convex constraint that a point violates: a row [a, b], with a z + b >= 0 wherever it holds.
    cuts: Callable[[np.ndarray], np.ndarray] = lambda point: np.zeros((0, len(point) + 1))


class Quadratic(NamedTuple):
    """cost(z) = z H z / 2 - b z, for the log alone."""

    hessian: np.ndarray
    linear: np.ndarray

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """Of the posterior. An unknown whose prior has no variance has none."""
        own, found = np.ix_(variances > 0, variances > 0), np.zeros_like(self.hessian)
        roots = np.sqrt(variances[variances > 0])
        precision = roots * self.hessian[own] * roots[:, None] + np.eye(len(roots))
        found[own] = roots * scipy.linalg.inv(precision, assume_a="pos") * roots[:, None] if len(roots) else 0
        return found

    def minimum(self, variances: np.ndarray, unknowns: Unknowns, start: np.ndarray) -> np.ndarray:
        """With the prior and the constraints. Cutting planes hold those by a stiff penalty."""
        point, cuts = self._within(variances, unknowns.low, unknowns.high, start), np.zeros((0, len(start) + 1))
        for _ in range(MOST_CUTS):
            if not len(new := unknowns.cuts(point)):
                break
            cuts = np.vstack([cuts, new])
            slopes, ends = np.split(cuts[cuts @ np.append(point, 1) < 0], [-1], 1)
            weights = STIFF * ((slopes @ self.hessian * slopes).sum(1) / (squares := (slopes**2).sum(1)) + 1) / squares
            penalized = Quadratic(
                self.hessian + slopes.T * weights @ slopes, self.linear - weights * ends[:, 0] @ slopes
            )
            point = penalized._within(variances, unknowns.low, unknowns.high, point)
        return point

    def _within(self, variances: np.ndarray, low: np.ndarray, high: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The minimum within the bounds, by an active-set method. An unknown without variance is at zero."""
        matrix = self.hessian + np.diag(1 / np.where(variances > 0, variances, 1))
        low, high = (np.where(variances > 0, end, np.clip(0, low, high)) for end in (low, high))
        point = start.clip(low, high)
        is_held = (point == low) | (point == high)
        for _ in range(4 * len(point)):
            free, step = np.flatnonzero(~is_held), np.zeros_like(point)
            if len(free):
                factor = scipy.linalg.cho_factor(matrix[np.ix_(free, free)])
                step[free] = scipy.linalg.cho_solve(factor, (self.linear - matrix @ point)[free])
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.where(step == 0, np.inf, (np.where(step > 0, high, low) - point) / step)
            point = (point + min(room.min(), 1) * step).clip(low, high)
            if room.min() < 1:
                is_held |= (is_stopped := room <= room.min())
                point[is_stopped] = np.where(step > 0, high, low)[is_stopped]
                continue
            pull = self.linear - matrix @ point
            is_freed = (
                is_held
                & (low < high)
                & np.where(point == low, pull > 0, pull < 0)
                & (pull**2 > 1e-6 * matrix.diagonal())
            )
            if not is_freed.any():
                break
            is_held &= ~is_freed
        return point


def learned_variances(cost: Quadratic, unknowns: Unknowns, gradients: np.ndarray, needed: float) -> np.ndarray:
    """[unknown]. A group needs that much evidence. `gradients` [window, unknown] are centred on their mean."""
    names = [name for name in dict.fromkeys(unknowns.groups) if name != ALWAYS]
    groups = [np.flatnonzero((np.array(unknowns.groups) == name) & (unknowns.low < unknowns.high)) for name in names]
    variances = unknowns.widest * (unknowns.low < unknowns.high)
    updates = UPDATES
    while groups := [group for group in groups if variances[group].any()]:
        for _ in range(updates):
            _update(cost, variances, groups, unknowns.widest)
        mean = (covariance := cost.covariance(variances)) @ cost.linear
        evidence = [_evidence(mean, covariance, variances, each, gradients) for each in groups]
        if min(evidence) > needed:
            break
        # Two groups may explain the same, and each is then needless only while the other stays.
        variances[groups[int(np.argmin(evidence))]], updates = 0, 2
    return variances


def _update(cost: Quadratic, variances: np.ndarray, groups: list[np.ndarray], widest: np.ndarray) -> None:
    mean = (covariance := cost.covariance(variances)) @ cost.linear
    for group in (group for group in groups if variances[group[0]]):
        determined = (1 - covariance.diagonal()[group] / variances[group]).sum()
        variance = min((mean[group] ** 2).sum() / max(determined, 1e-9), widest[group[0]])
        variances[group] = variance * (variance > NEGLIGIBLE)


def _evidence(
    mean: np.ndarray, covariance: np.ndarray, variances: np.ndarray, group: np.ndarray, gradients: np.ndarray
) -> float:
    """By how much a group raises the logarithm of the log's likelihood, by the Savage-Dickey ratio.

    It counts less where the windows disagree on the group by more than their noise explains.
    """
    if not (variance := variances[group[0]]):
        return -np.inf
    own, shifts = covariance[np.ix_(group, group)], gradients @ covariance[:, group]
    expected = len(group) - np.trace(own) / variance
    disagreement = max(np.trace(np.linalg.solve(own, shifts.T @ shifts)) / max(expected, 1e-9), 1)
    return (
        float(mean[group] @ np.linalg.solve(own, mean[group]) / disagreement + np.linalg.slogdet(own / variance)[1]) / 2
    )

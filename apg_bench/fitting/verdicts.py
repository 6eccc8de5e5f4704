"""Each parameter's interval, and a word for how well the log determines it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from apg_bench.fitting.estimation import Estimate

BETTER = 0.98  # A fit beats the file if its error is at most this share of the file's.
DETERMINED = 0.04  # The interval's half width, as a share of the value.
NARROWED = 0.5  # A rough one has at most this share of the prior's width.


class Verdict(NamedTuple):
    name: str
    file: float
    value: float
    low: float  # Of the 95% interval.
    high: float
    unit: str
    status: str  # "determined", "rough" or "undetermined"

    @property
    def kind(self) -> str:
        return self.name.partition("/")[0]

    @property
    def is_changed(self) -> bool:
        return not np.isclose(self.value, self.file, rtol=1e-6, atol=1e-12)


def verdicts_of(parameters: Sequence[Any], values: Callable[[Tensor], Tensor], found: Estimate) -> list[Verdict]:
    """`values` maps the unknowns to the `Parameter`s' values. The intervals are those of its linearisation."""
    value, centre = (values(torch.from_numpy(each)).numpy() for each in (found.value, found.centre))
    nudges = 1e-6 * torch.eye(len(found.centre), dtype=torch.float64)
    jacobian = ((values(torch.from_numpy(found.centre) + nudges).numpy() - centre) / 1e-6).T
    deviations, priors = np.sqrt(((jacobian @ found.covariance) * jacobian).sum(1)), np.sqrt(jacobian**2 @ found.widest)
    widths, verdicts = scipy.special.stdtrit(max(found.windows - 1, 1), 0.975) * deviations, []
    for each, own, middle, width, deviation, prior in zip(
        parameters, value, centre, widths, deviations, priors, strict=True
    ):
        own = np.clip(own, each.low, each.high) if deviation else own  # Rounding must not leave a bound.
        least = 0 if each.kind == "inertia" and each.size is None else each.low  # A moment of inertia.
        low, high = min(max(middle - width, least), own), max(min(middle + width, each.high), own)
        size, reach = each.size or abs(own), max(high - own, own - low)
        is_narrowed = 0 < deviation < NARROWED * prior
        is_rough = is_narrowed and (reach < max(size, abs(each.file)) or not low <= each.file <= high)
        is_inside = each.low < own < each.high  # A bound that stops the fit says nothing of the truth.
        status = (
            "determined"
            if is_narrowed and is_inside and reach <= DETERMINED * abs(own)
            else "rough"
            if is_rough
            else "undetermined"
        )
        verdicts.append(Verdict(each.name, float(each.file), float(own), float(low), float(high), each.unit, status))
    return verdicts


def stopped_by_bounds(verdicts: Sequence[Verdict], parameters: Sequence[Any]) -> list[str]:
    ends = {each.name: [each.low, each.high] if each.low < each.high else [] for each in parameters}
    return [each.name for each in verdicts if each.is_changed and np.isclose(each.value, ends[each.name]).any()]

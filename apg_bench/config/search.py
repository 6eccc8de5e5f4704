"""The `search` block: which keys to tune, over what, and how."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from hydra.core.override_parser.types import IntervalSweep, Override

from apg_bench.config.fields import Count, Natural, Settings
from apg_bench.errors import UserError


@dataclass(frozen=True, kw_only=True)
class Search(Settings):
    """Without a sampler, the trials are distinct points drawn from the grid of `params`, and run as one sweep."""

    trials: Count
    seed: Natural = 0
    params: dict[str, Any] = field(default_factory=dict)
    sampler: Literal["tpe", "random", "qmc", "gp", "cmaes"] | None = None
    seeds: list[Natural] | None = None  # A trial's objective is the mean over these. None is the config's `seed`.
    objective: str = "return"  # One of the evaluation's scores.
    direction: Literal["maximize", "minimize"] = "maximize"
    batch: Count = 4  # Trials that are chosen together, and so can run at once.


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    log: bool
    whole: bool

    @classmethod
    def of(cls, override: Override) -> "Interval":
        sweep = override.value()
        assert isinstance(sweep, IntervalSweep) and sweep.start is not None and sweep.end is not None
        interval = cls(sweep.start, sweep.end, "log" in sweep.tags, isinstance(sweep.start, int))
        if not -math.inf < interval.low < interval.high < math.inf or (interval.log and interval.low <= 0):
            rule = "an interval must be finite and rise, and on a log scale begin above 0"
            raise UserError(f"{override.input_line}: {rule}")
        return interval


@dataclass(frozen=True)
class Space:
    """A search with a sampler. Each study has its own overrides, and all share the parameters."""

    settings: Search
    studies: list[list[str]]
    params: dict[str, Interval | list[str]]  # A key as an override spells it -> its interval, or its values.
    seeds: list[int]

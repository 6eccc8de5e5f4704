"""One study's sampler, from Optuna. It never proposes a point twice, since training is deterministic."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

from apg_bench.config.search import Interval, Space
from apg_bench.errors import UserError

SAMPLERS = {
    "tpe": "TPESampler",
    "random": "RandomSampler",
    "qmc": "QMCSampler",
    "gp": "GPSampler",
    "cmaes": "CmaEsSampler",
}
ATTEMPTS = 20  # Draws to find a new point. After that, the first untried point of the grid is taken.
Params = dict[str, Any]


class Sampler:
    def __init__(self, space: Space) -> None:
        try:
            import optuna
        except ImportError:
            raise UserError("search.sampler needs Optuna: pip install 'apg-bench[search]'") from None
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._optuna, self._space, self._asked = optuna, space, list[Any]()
        kinds, settings = optuna.distributions, space.settings
        # Optuna begins with ten random trials, which would be most of a small search.
        start = {"n_startup_trials": min(10, math.ceil(settings.batch * 1.5))}
        # Unscrambled, the sequence ignores the seed and begins in a corner.
        options: Any = {"tpe": start, "gp": start, "qmc": {"scramble": True}}.get(str(settings.sampler), {})
        with warnings.catch_warnings(action="ignore"):
            sampler = getattr(optuna.samplers, SAMPLERS[str(settings.sampler)])(seed=settings.seed, **options)
        self._study = optuna.create_study(sampler=sampler, direction=settings.direction)
        self._spans = {
            key: (kinds.IntDistribution if span.whole else kinds.FloatDistribution)(span.low, span.high, log=span.log)  # type: ignore[arg-type]
            if isinstance(span, Interval)
            else kinds.CategoricalDistribution(span)
            for key, span in space.params.items()
        }

    def ask(self, tried: Sequence[Params], is_stored: bool) -> Params | None:
        """None if every point has been tried. A stored trial is drawn again too, so that its result can be told."""
        for attempt in range(ATTEMPTS + 1):
            if attempt == ATTEMPTS and (untried := next((each for each in self._grid() if each not in tried), None)):
                self._study.enqueue_trial(untried)
            trial = self._drawn()
            if trial.params not in tried or (attempt == ATTEMPTS and is_stored):
                self._asked.append(trial)
                return trial.params
            self._study.tell(trial, state=self._optuna.trial.TrialState.FAIL)  # Samplers ignore those.
        return None

    def tell(self, trials: Sequence[dict[str, Any]]) -> None:
        for asked, trial in zip(self._asked, trials, strict=True):
            is_same = asked.params == trial["params"]  # Another version of Optuna may choose otherwise.
            if is_same and trial["value"] is not None:
                self._study.tell(asked, trial["value"])
                continue
            self._study.tell(asked, state=self._optuna.trial.TrialState.FAIL)
            if trial["value"] is not None:
                made = self._optuna.create_trial(
                    params=trial["params"], distributions=self._spans, value=trial["value"]
                )
                self._study.add_trial(made)
        self._asked.clear()

    def _drawn(self) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._study.ask(self._spans)
        except ImportError as error:
            raise UserError(f"search.sampler: this sampler needs another package: {error}") from None

    def _grid(self) -> Any:
        """The points of the space; of an interval, only some whole numbers."""
        params = self._space.params
        axes = [
            range(math.ceil(span.low), math.floor(span.high) + 1)[:10_000] if isinstance(span, Interval) else span
            for span in params.values()
        ]
        return (dict(zip(params, point, strict=True)) for point in itertools.product(*axes))

"""After which updates a run logs and evaluates."""

from apg_bench.config.schema import Config

TRAIN_ROWS = 100  # Rows of training metrics that are logged under one budget.
MAX_EARLY_POINTS = 5  # Extra evaluations within the first interval.


def logged_updates(config: Config) -> set[int]:
    stretches = _stretches(config)
    return {done for first, last, total in stretches for done in _spread(TRAIN_ROWS, total) if first < done <= last}


def evaluated_updates(config: Config) -> set[int]:
    """Evenly spread, with the first interval halved a few times: a fast learner passes a threshold within it."""
    points, chosen = config.eval.points, set()
    for first, last, total in _stretches(config):
        early = {total // (points * 2**halvings) for halvings in range(1, min(MAX_EARLY_POINTS, points // 4) + 1)}
        chosen |= {done for done in _spread(points, total) | early if first < done <= last}
    return chosen


def _spread(points: int, total: int) -> set[int]:
    return {-(-point * total // min(points, total)) for point in range(1, min(points, total) + 1)}


def _stretches(config: Config) -> list[tuple[int, int, int]]:
    """For each budget that the run has had: the updates made before it and under it, and those that it planned."""
    ends = [*(extension.updates for extension in config.extensions or ()), config.budget.updates]
    return [(first, last, config.budget_at(first).updates) for first, last in zip([0, *ends], ends, strict=False)]

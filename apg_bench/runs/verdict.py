"""What a finished run has to say about itself."""

import itertools
import math
from collections.abc import Sequence

from apg_bench.runs.directory import Row

MIN_GAIN = 0.01  # Of the first return.
SWING = 0.5  # A drop by this share of what had been gained is a swing,
SHORTFALL = 0.25  # and an end that is this share below the best is far below it.
COST_FACTOR = 10  # So is a cost that grows by this factor, however large the first one was.
NOTABLE = 0.1  # A drop by less than this share of the return itself never counts.
SETTLED = 0.5  # Drops count once the run has made this share of its whole gain.


def warnings_after_training(rows: Sequence[Row], fresh_until: int = 0) -> list[str]:
    """`rows` are the run's metrics, with the final evaluation last. Before the step `fresh_until` it may begin anew."""
    norms = [row["grad_norm"] for row in rows if "grad_norm" in row]
    if norms and not any(norms):
        return ["Every gradient was zero, so the policy is the one that it began as. Perhaps it never met a reward."]
    if not rows[-1]["grad_steps"]:
        return ["No gradient step was made, so the policy is the one that it began as. Try more total_steps."]
    if not math.isfinite(rows[-1]["held_return"]):
        return ["The final policy's held return is NaN or infinite."]
    first, *curve = [row for row in rows if row["kind"] == "eval"]  # They share their episodes.
    found = _drops(first, [row for row in curve if row["env_steps"] > fresh_until])
    if not _has_improved(first, curve[-1]):
        found.append(
            f"The policy ended no better than it began, or by less than {MIN_GAIN:.0%}: its return went from "
            f"{first['return']:.5g} to {curve[-1]['return']:.5g}. If it should do better, try more total_steps."
        )
    elif all(row["success_rate"] == 0 for row in (first, *curve, rows[-1])):
        found.append("No evaluation had a single success. Try more total_steps, or a reward that leads to the goal.")
    return found


def _drops(first: Row, curve: list[Row]) -> list[str]:
    returns = [row["held_return"] if math.isfinite(row["held_return"]) else -math.inf for row in curve]
    if not returns or not _has_improved(first, best := curve[returns.index(max(returns))]):
        return []
    start = first["held_return"]

    def has_dropped(value: float, peak: float, share: float) -> bool:
        is_settled = peak - start >= SETTLED * (max(returns) - start) > 0 or not math.isfinite(start)
        is_notable = peak - value > NOTABLE * abs(peak)
        return is_settled and is_notable and (peak - value > share * (peak - start) or value < COST_FACTOR * peak < 0)

    if has_dropped(returns[-1], max(returns), SHORTFALL):
        is_late = 2 * best["env_steps"] > curve[-1]["env_steps"]  # keep_best reaches no farther back.
        return [
            f"The policy ended far below its own best: its held return was {max(returns):.4g} at step "
            f"{best['env_steps']:,}, and is {returns[-1]:.4g} now. Try a lower lr{', or a larger keep_best' * is_late}."
        ]
    peaks = itertools.accumulate(returns, max)
    drops = [each for each in zip(returns, peaks, curve, strict=True) if has_dropped(*each[:2], SWING)]
    if not drops:
        return []
    low, peak, row = min(drops, key=lambda drop: drop[0])
    return [
        f"Training was unsteady: {len(drops)} of its evaluations lost half or more of what it had learned, down to "
        f"{low:.4g} at step {row['env_steps']:,}, from {peak:.4g} before. "
        "Another seed may end much worse; try a lower lr."
    ]


def _has_improved(first: Row, last: Row) -> bool:
    """Success ends an episode and so may lower the return, which is why the held return counts too."""
    if (last["success_rate"] or 0) > (first["success_rate"] or 0) + MIN_GAIN:
        return True
    gain = last["held_return"] - first["held_return"]
    return gain > MIN_GAIN * abs(first["held_return"]) or not math.isfinite(first["held_return"])

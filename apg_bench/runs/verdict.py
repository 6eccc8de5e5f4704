"""What a finished run has to say about itself."""

import math
from collections.abc import Sequence

from apg_bench.runs.directory import Row

MIN_GAIN = 0.01  # Of the first return.


def warnings_after_training(rows: Sequence[Row]) -> list[str]:
    """`rows` are the run's metrics, with the final evaluation last."""
    norms = [row["grad_norm"] for row in rows if "grad_norm" in row]
    if norms and not any(norms):
        return ["Every gradient was zero, so the policy is the one that it began as."]
    if not rows[-1]["grad_steps"]:
        return ["No gradient step was made, so the policy is the one that it began as. Try more total_steps."]
    if not math.isfinite(rows[-1]["held_return"]):
        return ["The final policy's held return is NaN or infinite."]
    first, *_, last = [row for row in rows if row["kind"] == "eval"]  # They share their episodes.
    if _has_improved(first, last):
        return []
    return [
        f"The policy ended no better than it began: its return went from {first['return']:.4g} to "
        f"{last['return']:.4g}. Try more total_steps, or another algorithm."
    ]


def _has_improved(first: Row, last: Row) -> bool:
    """Success ends an episode and so may lower the return, which is why the held return counts too."""
    if (last["success_rate"] or 0) > (first["success_rate"] or 0) + MIN_GAIN:
        return True
    gain = last["held_return"] - first["held_return"]
    return gain > MIN_GAIN * abs(first["held_return"]) or not math.isfinite(first["held_return"])

"""A run that went badly says so."""

import pytest

from apg_bench.runs.verdict import warnings_after_training


def warnings_on(returns, success=None, fresh_until=0):
    scores = [{"return": value, "held_return": value, "success_rate": success} for value in returns]
    rows = [{"kind": "eval", "env_steps": step, "grad_steps": step} | own for step, own in enumerate(scores)]
    return " ".join(warnings_after_training([*rows, rows[-1] | {"kind": "final"}], fresh_until))


@pytest.mark.parametrize(
    ("returns", "said"),
    [
        ([0, 30, 5, 80, 100, 90], ""),
        ([0, 90, 100, 40, 30, 100], "2 of its evaluations lost half or more of what it had learned, down to 30"),
        ([0, 70, 25, 100], "down to 25 at step 2, from 70 before"),
        ([13, 39, 3], "far below its own best: its held return was 39 at step 1, and is 3 now"),
        ([13, 44, -375, 44], "Training was unsteady"),
        ([-1e13, -4, -1000], "far below its own best"),
        ([-1e13, -4, -5], ""),
        ([-100, -95, -98], ""),
        ([0, 100, float("nan"), 100], "Training was unsteady"),
    ],
)
def test_a_drop_after_it_had_learned_is_said(returns, said):
    assert said in warnings_on(returns) if said else not warnings_on(returns)


def test_a_new_start_is_no_drop():
    assert warnings_on([0, 100, 0, 100]) and not warnings_on([0, 100, 0, 100], fresh_until=2)


def test_a_run_without_a_success_says_so():
    assert "No evaluation had a single success" in warnings_on([0, 1], 0.0) and not warnings_on([0, 1], 0.01)

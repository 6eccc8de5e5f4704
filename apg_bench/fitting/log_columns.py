"""A file's columns as signals, found by the model's names."""

from typing import Any, NamedTuple

import numpy as np

from apg_bench.errors import UserError
from apg_bench.fitting.log_files import Table
from apg_bench.physics.model import BALL

GAP_SAMPLES = 8  # A pause of so many usual intervals is a gap,
GAP_SECONDS = 0.04  # if it is this long too.


class Signal(NamedTuple):
    times: np.ndarray
    values: np.ndarray


class Columns:
    def __init__(self, tables: list[Table], mj: Any, given: dict[str, str]) -> None:
        self.given, self.used, self.found_fields = given, set[str](), set[str]()
        self.scalar = [mj.joint(joint).name for joint in np.flatnonzero(mj.jnt_type > BALL)]
        self.names = [name for table in tables for name in table]
        self.signals: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for table in tables:
            lowered = {name.lower(): values for name, values in table.items()}
            if (times := lowered.pop(time := given.get("time", "time").lower(), None)) is None:
                raise UserError(f"has no column {time!r}, for the seconds; name yours with columns.time=. {self.has}")
            if not np.isfinite(times := _numbers(time, times)).any():
                raise UserError("has no row with a time")
            times = _unwound(np.where(np.isfinite(times), times, np.nan))
            self.signals |= {name: (times, values) for name, values in lowered.items()}
        known = [
            *self.scalar,
            *(mj.body(body).name for body in mj.jnt_bodyid),
            "time",
            "pos",
            "vel",
            "target",
            "torque",
        ]
        for key in (key for key in given if key not in known and key.rpartition(".")[0] not in known):
            raise UserError(
                f"cannot take columns.{key}: it is no joint of the model, nor time, pos, vel, target or torque"
            )

    def find(self, joint: str, field: str) -> Signal | None:
        name, index = self.given.get(joint, joint), self.scalar.index(joint) if joint in self.scalar else 0
        pattern = self.given.get(field, f"{{joint}}.{field}").replace("{index}", str(index))
        column = self.given.get(
            f"{joint}.{field}", pattern.replace("{number}", str(index + 1)).replace("{joint}", name)
        )
        if column.lower() not in self.signals:
            if f"{joint}.{field}" in self.given:
                raise UserError(f"has no column {column!r}. {self.has}")
            return None
        self.used.add(column.lower())
        self.found_fields.add(field)
        times, values = self.signals[column.lower()]
        is_known = np.isfinite(values := _numbers(column, values)) & np.isfinite(times)
        # Of equal times, the last counts.
        kept_times, last = np.unique(times[is_known][::-1], return_index=True)
        return Signal(kept_times, values[is_known][::-1][last]) if len(kept_times) else None

    @property
    def strangers(self) -> list[str]:
        return [name for name in self.names if name.lower().endswith(".pos") and name.lower() not in self.used]

    @property
    def has(self) -> str:
        return f"Its columns are {', '.join(self.names[:8])}{', ...' * (len(self.names) > 8)}"


def _numbers(name: str, values: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(values, float)
    except (ValueError, TypeError) as error:
        text = str(error).rpartition(": ")[2]
        row = next(
            (f", in row {number + 1} of its data" for number, each in enumerate(values) if repr(each) == text), ""
        )
        raise UserError(f"has text in the column {name!r}: {text}{row}") from None


def _unwound(times: np.ndarray) -> np.ndarray:
    """Where the clock jumps back, as between two recordings in one file, a gap takes the jump's place."""
    steps = np.diff(times)
    is_jump = steps < -max(GAP_SAMPLES * np.nanmedian(np.abs(steps)), GAP_SECONDS) if len(steps) else steps < 0
    return times + np.r_[0, np.cumsum(np.where(is_jump, 1 - steps, 0))][: len(times)]

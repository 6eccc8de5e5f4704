"""Logs in the model's terms, end to end on one clock, and cut at their gaps."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apg_bench.errors import UserError
from apg_bench.fitting.log_files import POSE, TWIST, Table, read_tables
from apg_bench.fitting.settings import FitSettings
from apg_bench.physics.model import BALL, FREE
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.meshes import some_of

LONGEST_SECONDS = 3700
RATES = 10, 50_000  # Samples a second. Times that give another are not in seconds.
GAP_SAMPLES = 8  # A pause of so many usual intervals is a gap,
GAP_SECONDS = 0.04  # if it is this long too.
FEWEST_SAMPLES = 12  # Of a stretch between gaps.
GLITCH = 10  # A leap is so many times a fast step between two samples,
SMALLEST_GLITCH = 0.05  # and at least this.
APART = 100.0  # Seconds between two logs, on the common clock.
WHOLE_LOGS = 4  # From so many logs on, whole ones are held out.


class Signal(NamedTuple):
    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Log:
    joints: list[str]  # The measured ones, in the model's order. A free one has seven positions and six velocities.
    times: np.ndarray  # [sample]
    positions: np.ndarray  # [sample, position]
    velocities: np.ndarray | None
    driven: list[str]  # The joints with commands.
    command: str  # "target" or "torque"
    command_times: np.ndarray  # A command holds until the next.
    commands: np.ndarray  # [command time, driven joint]
    stretches: list[range]  # The samples between gaps.
    files: list[int]  # Of each stretch.

    @property
    def seconds(self) -> float:
        return float(sum(self.times[each[-1]] - self.times[each[0]] for each in self.stretches))

    def split(self, holdout: float) -> tuple["Log", "Log"]:
        """The part to fit, and the part to test on: the end of each log, or the last logs of many."""
        count, parts = max(self.files) + 1, ([], [])  # type: ignore[var-annotated]
        for file in range(count):
            own = [each for each, number in zip(self.stretches, self.files, strict=True) if number == file]
            samples = np.concatenate(own)
            share = (
                1 - holdout
                if count < WHOLE_LOGS
                else float(file < min(max(round(count * (1 - holdout)), 1), count - 1))
            )
            cut = np.append(samples, samples[-1] + 1)[round(share * len(samples))]
            for each in own:
                pieces = range(each.start, min(each.stop, cut)), range(max(each.start, cut), each.stop)
                for part, piece in zip(parts, pieces, strict=True):
                    part += [(piece, file)] * (len(piece) >= FEWEST_SAMPLES)
        if not all(parts):
            raise UserError(f"the log has {self.seconds:.2g} s, which is too short to fit one part and test on another")
        first, second = (
            replace(self, stretches=[each for each, _ in part], files=[each for _, each in part]) for part in parts
        )
        return first, second


def read_logs(paths: Sequence[Path], mj: Any, settings: FitSettings) -> tuple[Log, list[str], list[str]]:
    """Also returns sentences on what was read, and warnings."""
    logs, findings, warnings, seconds = list[Log](), [], list[str](), 0.0
    for path in paths:
        try:
            log, notes = _log_of(read_tables(path, mj, settings), mj, settings)
            layouts = [(each.joints, each.driven, each.command) for each in (log, *logs[:1])]
            if layouts[0] != layouts[-1]:
                raise UserError(f"has other joints or commands than {paths[0]}; fit them one after the other")
        except UserError as error:
            raise UserError(f"{path} {error}") from None
        if (seconds := seconds + log.seconds) > LONGEST_SECONDS:
            raise UserError(f"the logs last at least {seconds / 60:.0f} minutes, and an hour is the most; cut them")
        logs.append(log)
        findings.append(f"{path.name} has {_described(log)}.")
        warnings += [f"{path.name} {note}." for note in notes]
    log = _joined(logs)
    return log, [f"The {len(logs)} logs have {_described(log)}."] if len(logs) > WHOLE_LOGS else findings, warnings


def _described(log: Log) -> str:
    rate = 1 / np.median(np.diff(log.times))
    gaps = len(log.stretches) - max(log.files) - 1
    measured = "positions" if log.velocities is None else "positions and velocities"
    commands = f", and {log.command}s for {len(log.driven)}" * bool(log.driven)
    cut = f", cut at {gaps} gaps" * bool(gaps)
    return (
        f"{log.seconds:.1f} s at {rate:.0f} Hz{cut}: the {measured} of {len(log.joints)} joints "
        f"({some_of(log.joints)}){commands}"
    )


def _joined(logs: list[Log]) -> Log:
    shifts = np.cumsum([0, *(max(log.times[-1], log.command_times[-1]) + APART for log in logs)])
    firsts = np.cumsum([0, *(len(log.times) for log in logs)])
    velocities = [log.velocities for log in logs if log.velocities is not None]
    return replace(
        logs[0],
        times=np.concatenate([log.times + shift for log, shift in zip(logs, shifts, strict=False)]),
        positions=np.concatenate([log.positions for log in logs]),
        velocities=np.concatenate(velocities) if len(velocities) == len(logs) else None,
        # A log's first command also stands for the time before it.
        command_times=np.concatenate(
            [np.r_[-APART / 2, log.command_times[1:]] + shift for log, shift in zip(logs, shifts, strict=False)]
        ),
        commands=np.concatenate([log.commands for log in logs]),
        stretches=[
            range(each.start + first, each.stop + first)
            for log, first in zip(logs, firsts, strict=False)
            for each in log.stretches
        ],
        files=[number for number, log in enumerate(logs) for _ in log.stretches],
    )


class _Columns:
    """Finds the model's names among a file's."""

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


def _glitches(positions: np.ndarray) -> np.ndarray:
    """[sample]: whether it leaps away from the one before, and the next one leaps back."""
    if len(steps := np.diff(positions)) < 2:
        return np.zeros(len(positions), bool)
    is_leap = np.abs(steps) > max(GLITCH * np.quantile(np.abs(steps), 0.99), SMALLEST_GLITCH)
    return np.r_[False, is_leap[:-1] & is_leap[1:] & (steps[:-1] * steps[1:] < 0), False]


def _unwound(times: np.ndarray) -> np.ndarray:
    """Where the clock jumps back, as between two recordings in one file, a gap takes the jump's place."""
    steps = np.diff(times)
    is_jump = steps < -max(GAP_SAMPLES * np.nanmedian(np.abs(steps)), GAP_SECONDS) if len(steps) else steps < 0
    return times + np.r_[0, np.cumsum(np.where(is_jump, 1 - steps, 0))][: len(times)]


def _log_of(tables: list[Table], mj: Any, settings: FitSettings) -> tuple[Log, list[str]]:
    columns, joints, positions, velocities = _Columns(tables, mj, settings.columns), [], list[Any](), list[Any]()
    notes = []
    for joint in map(mj.joint, np.flatnonzero(mj.jnt_type != BALL)):
        is_free = joint.type[0] == FREE
        name = mj.body(joint.bodyid[0]).name if is_free else joint.name
        found = {field: columns.find(name, field) for field in (POSE if is_free else ["pos"])}
        if any(found.values()):
            for field in (field for field, signal in found.items() if not signal):
                raise UserError(f"has a part of {name}'s pose, but no column {name}.{field}")
            if not is_free and (signal := found["pos"]) and (is_glitch := _glitches(signal.values)).any():
                found["pos"] = Signal(*(each[~is_glitch] for each in signal))
                notes.append(f"has {is_glitch.sum()} lone jumps in the positions of {name}, which are left out")
            joints.append(joint.name)
            positions += found.values()
            velocities += [columns.find(name, field) for field in (TWIST if is_free else ["vel"])]
    if not joints:
        example = next(iter(columns.scalar), None)
        wanted = f"{example}.pos" if example else f"{mj.body(mj.jnt_bodyid[0]).name}.x"
        raise UserError(
            f"has no column for any of the model's joints, such as {wanted}; see the key columns. {columns.has}"
        )
    command, commands = _commands(columns, joints, mj, settings)
    for field in sorted({"vel", "target", "torque"} & settings.columns.keys() - columns.found_fields):
        raise UserError(f"has no column like columns.{field}={settings.columns[field]}. {columns.has}")

    begins = max(each.times[0] for each in (*positions, *commands.values()))
    times = max((each.times for each in positions), key=len)
    times = times[times >= begins]
    if len(times) < 2 * FEWEST_SAMPLES:
        raise UserError(f"has only {len(times)} samples with both positions and commands")
    if not RATES[0] <= (rate := 1 / np.median(np.diff(times))) <= RATES[1]:
        unit = {1: "milliseconds", 2: "microseconds", 3: "nanoseconds"}.get(
            round(np.log10(300 / rate) / 3), "another unit"
        )
        raise UserError(
            f"has times that are {1 / rate:.3g} apart, so they seem to be in {unit}. They must be seconds, at 10 Hz "
            "or more"
        )
    is_whole = np.all(
        [_is_covered(times, each) for each in positions]
        + [_is_covered(times, each, True) for each in commands.values()],
        0,
    )
    times, limit = times[is_whole], max(GAP_SAMPLES / rate, GAP_SECONDS)
    edges = [0, *(np.flatnonzero(np.diff(times) > limit) + 1), len(times)]
    stretches = [range(*ends) for ends in itertools.pairwise(edges) if ends[1] - ends[0] >= FEWEST_SAMPLES]
    if not stretches:
        raise UserError(f"has no {FEWEST_SAMPLES} samples in a row without a gap")

    command_times = np.unique(
        np.concatenate([times[:1], *(each.times[each.times >= times[0]] for each in commands.values())])
    )
    held = [each.values[each.times.searchsorted(command_times, "right") - 1] for each in commands.values()]
    log = Log(
        joints,
        times - times[0],
        _continuous(np.stack([np.interp(times, *each) for each in positions], 1), joints, mj),
        np.stack([np.interp(times, *each) for each in velocities], 1) if all(velocities) else None,
        list(commands),
        command,
        command_times - times[0],
        np.stack(held, 1) if held else np.zeros((len(command_times), 0)),
        stretches,
        [0] * len(stretches),
    )
    missing = [name for name in columns.scalar if name not in joints]
    notes += [f"lacks {some_of(missing)}, which are taken to hold still"] * bool(missing)
    return log, notes + [f"has {some_of(columns.strangers)}, which the model lacks"] * bool(columns.strangers)


def _commands(columns: _Columns, joints: list[str], mj: Any, settings: FitSettings) -> tuple[str, dict[str, Signal]]:
    """Targets are taken before torques, if their gains are known."""
    scalar, actuators = [name for name in joints if name in columns.scalar], Actuators(mj)
    found = {
        kind: {name: signal for name in scalar if (signal := columns.find(name, kind))} for kind in ("target", "torque")
    }
    has_gains = settings.kp is not None or actuators.is_servo.any()
    command = settings.command or ("target" if found["target"] and (has_gains or not found["torque"]) else "torque")
    for name in (name for name in scalar if mj.joint(name).id in actuators.joints and name not in found[command]):
        wanted = f"{name}.{command}" if settings.command or found[command] else f"{name}.target or {name}.torque"
        raise UserError(f"has no column {wanted}, and that joint has a motor. If the motor was off, log a torque of 0")
    return command, found[command]


def _is_covered(times: np.ndarray, signal: Signal, is_held: bool = False) -> np.ndarray:
    """[time]: whether no gap of the signal lies there. A command that comes rarely may be held for long."""
    usual = np.median(np.diff(signal.times)) if len(signal.times) > 1 else np.inf
    edges = np.r_[-np.inf, signal.times, signal.times[-1] + GAP_SECONDS if is_held else np.inf]
    after = edges.searchsorted(times, "right").clip(max=len(edges) - 1)
    limit = max(GAP_SAMPLES * usual, GAP_SECONDS)
    return (edges[after - 1] == times) | (np.maximum(edges[after], times) - edges[after - 1] <= limit)


def _continuous(positions: np.ndarray, joints: list[str], mj: Any) -> np.ndarray:
    """Quaternions keep their sign, and a hinge without limits counts its whole turns."""
    column = 0
    for joint in map(mj.joint, joints):
        if joint.type[0] == FREE:
            turns = positions[:, column + 3 : column + 7]
            if np.abs((norms := np.linalg.norm(turns, axis=1, keepdims=True)) - 1).mean() > 0.02:
                raise UserError(f"has a quaternion for {mj.body(joint.bodyid[0]).name} whose length is not 1")
            turns /= norms
            turns[1:] *= np.cumprod(np.where((turns[1:] * turns[:-1]).sum(1, keepdims=True) < 0, -1, 1), 0)
        elif not joint.limited[0] and np.abs(positions[:, column]).max() < 2.01 * np.pi:
            positions[:, column] = np.unwrap(positions[:, column])
        column += 7 if joint.type[0] == FREE else 1
    return positions

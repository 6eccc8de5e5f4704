"""Logs in the model's terms, end to end on one clock, and cut at their gaps."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from apg_bench.errors import UserError
from apg_bench.fitting.log_columns import GAP_SAMPLES, GAP_SECONDS, Columns, Signal
from apg_bench.fitting.log_files import POSE, TWIST, Table, read_tables
from apg_bench.fitting.settings import FitSettings
from apg_bench.physics.model import BALL, FREE
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.meshes import some_of

LONGEST_SECONDS = 3700
RATES = 10, 50_000  # Samples a second. Times that give another are not in seconds.
FEWEST_SAMPLES = 12  # Of a stretch between gaps.
GLITCH = 10  # A leap is so many times a fast step between two samples,
SMALLEST_GLITCH = 0.05  # and at least this.
APART = 100.0  # Seconds between two logs, on the common clock.
WHOLE_LOGS = 4  # From so many logs on, whole ones are held out.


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
                    part += [(piece, file)] if len(piece) >= FEWEST_SAMPLES else []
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
    commands = f", and {log.command}s for {len(log.driven)}" if log.driven else ""
    cut = f", cut at {_counted(gaps, 'gap')}" if gaps else ""
    return (
        f"{log.seconds:.1f} s at {rate:.0f} Hz{cut}: the {measured} of {_counted(len(log.joints), 'joint')} "
        f"({some_of(log.joints)}){commands}"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * int(count != 1)}"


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


def _glitches(positions: np.ndarray) -> np.ndarray:
    """[sample]: whether it leaps away from the one before, and the next one leaps back."""
    if len(steps := np.diff(positions)) < 2:
        return np.zeros(len(positions), bool)
    is_leap = np.abs(steps) > max(GLITCH * np.quantile(np.abs(steps), 0.99), SMALLEST_GLITCH)
    return np.r_[False, is_leap[:-1] & is_leap[1:] & (steps[:-1] * steps[1:] < 0), False]


def _log_of(tables: list[Table], mj: Any, settings: FitSettings) -> tuple[Log, list[str]]:
    columns, joints, positions, velocities = Columns(tables, mj, settings.columns), [], list[Any](), list[Any]()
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
                notes.append(f"has {_counted(is_glitch.sum(), 'lone jump')} in the positions of {name}, now left out")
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
    notes += [f"lacks {some_of(missing)}, which are taken to hold still"] if missing else []
    return log, notes + ([f"has {some_of(columns.strangers)}, which the model lacks"] if columns.strangers else [])


def _commands(columns: Columns, joints: list[str], mj: Any, settings: FitSettings) -> tuple[str, dict[str, Signal]]:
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

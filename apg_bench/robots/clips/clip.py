"""A clip that is ready for training: cut, at the controller's rate, and set on the floor."""

from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.robots.clips.formats import Order, Recording, read_recording
from apg_bench.robots.clips.matching import beyond_limits, matched
from apg_bench.robots.clips.poses import Poses, floor_of, size_of
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.meshes import some_of

USUAL_RATE = 30.0  # Frames a second, of a file that does not say.
RATES = 1, 10_000  # A file's times that give another are not in seconds.
LONGEST_SECONDS = 1200  # Of all clips together. The compiled step holds them as a table.
PAST_LIMIT = 0.02  # Radians.
TOO_FAST = 40.0  # Radians a second, for a joint whose limit the file does not give.
SLIDING = 0.3  # Of the robot's size, in a second.
ON_FLOOR = 0.015  # Of the robot's size.
SUNK = 0.04  # Of the robot's size.
LEAP = 10.0  # Of the robot's size, in a second: no trunk is so fast.
MOVED_FAR = 0.08  # Of the robot's size.


class Reading(NamedTuple):
    """What the user says of the files."""

    seconds: tuple[float, float | None] | None = None  # The stretch to keep.
    rate: float | None = None
    quaternions: Order | None = None


class Clip(NamedTuple):
    name: str
    qpos: np.ndarray  # [frame, nq]. It begins above the origin.
    qvel: np.ndarray  # [frame, nv]
    begins: float  # The time of its first frame, in its file.
    finding: str
    warnings: list[str]


def load_clip(path: Path, mj: Any, home: np.ndarray, period: float, reading: Reading) -> Clip:
    try:
        recording = read_recording(path)
        times, rate = _times(recording, reading.rate)
        found = matched(recording, times, mj, home, reading.quaternions)
        wanted = _wanted_times(times[-1], period, reading.seconds)
    except UserError as error:
        raise UserError(f"env.clip={path} {error}") from None
    # The whole file decides the height, so that a stretch in the air stays there.
    lift, qpos = floor_of(mj) - Poses(mj, found.qpos).standing_height, _resampled(found.qpos, times, wanted)
    qpos[:, :3] += [*-qpos[0, :2], lift]
    qvel = _velocities(mj, qpos, period)

    moved = f" It was {'raised' if lift > 0 else 'lowered'} by {100 * abs(lift):.1f} cm, to stand on the floor."
    cut = f" From {wanted[0]:g} s to {wanted[-1]:g} s is kept (env.clip_seconds)." if reading.seconds else ""
    finding = f"{path.name} has {len(times):,} frames in {times[-1]:.1f} s, {rate}, {', and '.join(found.reading)}."
    warnings = found.warnings + _too_demanding(mj, qpos, qvel, wanted) + _unphysical(mj, qpos, wanted)
    if abs(lift) > MOVED_FAR * size_of(mj):
        warnings.append(f"was {abs(lift):.2f} m off the floor, so it may be for another robot, or be misread")
    texts = [f"{path.name} {text}." for text in warnings]
    return Clip(path.name, qpos, qvel, float(wanted[0]), finding + moved * bool(abs(lift) > 1e-3) + cut, texts)


def _times(recording: Recording, rate: float | None) -> tuple[np.ndarray, str]:
    """[frame], from zero; and a phrase."""
    if rate or recording.times is None:
        times = np.arange(len(recording.positions)) / (rate or USUAL_RATE)
        guess = ", which is assumed" if not rate else ""
        return times, f"at {rate or USUAL_RATE:g} a second{guess} (env.clip_rate)"
    times = recording.times - recording.times[0]
    if not RATES[0] < (own := 1 / np.median(np.diff(times))) < RATES[1]:
        raise UserError(f"has {own:.2g} frames a second, so its times are not in seconds; give env.clip_rate")
    return times, f"at {(len(times) - 1) / times[-1]:.3g} a second (env.clip_rate)"


def _wanted_times(length: float, period: float, stretch: tuple[float, float | None] | None) -> np.ndarray:
    first, last = stretch or (0, None)
    if first < 0 or first >= length or (last or 0) > length + 1:
        raise UserError(f"lasts {length:.1f} s, so it has no env.clip_seconds=[{first:g},{last or 'null'}]")
    if last is not None and last <= first:
        raise UserError(f"cannot be cut to env.clip_seconds=[{first:g},{last:g}], which ends before it begins")
    if (seconds := min(length, np.inf if last is None else last) - first) > LONGEST_SECONDS:
        raise UserError(f"lasts {seconds:,.0f} s, and {LONGEST_SECONDS:,} is the most; cut it with env.clip_seconds")
    if seconds < 2 * period:
        raise UserError(f"would last {seconds:.2g} s, which is less than two of the controller's steps")
    return first + period * np.arange(int(seconds / period + 1e-6) + 1)


def _resampled(qpos: np.ndarray, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Straight lines would make the velocities jump, and a spline would overshoot a joint's limit."""
    from scipy.interpolate import PchipInterpolator

    qpos, turns = qpos.copy(), qpos[:, 3:7]
    qpos[1:, 3:7] *= np.cumprod(np.where((turns[1:] * turns[:-1]).sum(1, keepdims=True) < 0, -1, 1), 0)
    qpos = PchipInterpolator(times, qpos)(wanted)
    qpos[:, 3:7] /= np.linalg.norm(qpos[:, 3:7], axis=1, keepdims=True)
    return qpos


def _velocities(mj: Any, qpos: np.ndarray, period: float) -> np.ndarray:
    qvel = np.empty((len(qpos), mj.nv))
    for frame in range(len(qpos)):
        before, after = max(frame - 1, 0), min(frame + 1, len(qpos) - 1)
        mujoco.mj_differentiatePos(mj, qvel[frame], period * (after - before), qpos[before], qpos[after])
    return qvel


def _too_demanding(mj: Any, qpos: np.ndarray, qvel: np.ndarray, times: np.ndarray) -> list[str]:
    def worst(excess: np.ndarray, unit: str) -> str:
        frame, joint = np.unravel_index(excess.argmax(), excess.shape)
        names = [mj.joint(each + 1).name for each in np.argsort(-excess.max(0)) if excess[:, each].any()]
        return f"{some_of(names)}, by up to {excess[frame, joint]:.2g} {unit}, at {times[frame]:.1f} s"

    warnings, limits = [], np.nan_to_num(velocity_limits(mj)[1:], posinf=TOO_FAST)
    if (beyond := beyond_limits(mj, qpos)).max() > PAST_LIMIT:
        warnings.append(f"passes the limits of {worst(beyond * (beyond > PAST_LIMIT), 'rad')}")
    if (faster := (np.abs(qvel[:, 6:]) - limits).clip(0)).any():
        warnings.append(f"is too fast for {worst(faster, 'rad/s')}")
    return warnings


def _unphysical(mj: Any, qpos: np.ndarray, times: np.ndarray) -> list[str]:
    """Warnings on a trunk that leaps, and on a robot that sinks into the floor or slides over it."""
    warnings, poses, size = [], Poses(mj, qpos), size_of(mj)
    speeds = np.linalg.norm(np.diff(qpos[:, :3], axis=0), axis=1) / np.diff(times)
    if speeds.max() > LEAP * size:
        warnings.append(
            f"leaps at {speeds.max():.0f} m/s at {times[speeds.argmax()]:.1f} s, as if frames were lost or joined"
        )
    heights = poses.heights - floor_of(mj)
    if heights.min() < -SUNK * size:
        warnings.append(
            f"sinks into the floor, by up to {-100 * heights.min():.0f} cm, at {times[heights.argmin()]:.1f} s"
        )
    on_floor = poses.sliding_speeds(times, ON_FLOOR * size)[heights[:-1] < ON_FLOOR * size]
    if len(on_floor) and (sliding := np.median(on_floor)) > SLIDING * size:
        warnings.append(f"slides over the floor at {sliding:.1f} m/s. Check its rate, and that it is for this robot")
    return warnings

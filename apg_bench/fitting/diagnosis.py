"""Mistakes in a log that a fit would absorb into confident, wrong numbers: units, signs and swapped joints."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.optimize import nnls

from apg_bench.errors import UserError
from apg_bench.fitting.rig import Rig
from apg_bench.fitting.windows import smoothed
from apg_bench.physics.model import FREE, HINGE
from apg_bench.robots.actuators import joint_ranges

SAMPLES = 240
SMOOTHING_SECONDS = 0.06
BEYOND = 0.1  # Of a joint's range. A real joint is never so far past the file's limits,
OFTEN = 0.05  # for this share of the time.
CLEARLY = 4.0  # Another reading must explain the log so many times better, in mean squares.
UNEXPLAINED = 0.05  # The share of a joint's squared torque that makes it a suspect,
SUSPECTS = 6  # among the worst so many.
FLOOR = 0.005  # The share that counts as explained.
LAGS = 0.01, 0.02, 0.04, 0.08  # Seconds by which commands may have been stamped late.
OVERRIDE = "If the log is right, add checks=false"


class _Motion(NamedTuple):
    """Each [sample, joint], of the measured hinges and slides."""

    positions: np.ndarray
    speeds: np.ndarray
    accelerations: np.ndarray
    commands: np.ndarray  # Zero for a joint without any.


def check(rig: Rig) -> None:
    log, mj = rig.log, rig.mj
    samples = [(sample, each) for each in log.stretches for sample in each[:: len(log.times) // SAMPLES + 1]][
        : 2 * SAMPLES
    ]
    derivatives = np.stack([smoothed(log, *each, SMOOTHING_SECONDS) for each in samples], 1)
    indices = np.array([sample for sample, _ in samples])
    names = [name for name in log.joints if mj.joint(name).type[0] != FREE]
    columns = rig.addresses.searchsorted([mj.joint(name).qposadr[0] for name in names]).astype(int)
    motion = _Motion._make([*derivatives[..., columns], _commands_at(rig, log.times[indices])[:, columns]])
    later = [motion._replace(commands=_commands_at(rig, log.times[indices] + lag)[:, columns]) for lag in LAGS]
    problems = itertools.chain(
        _of_units(rig, names, motion),
        _of_velocities(rig, names, motion, indices),
        _of_targets(rig, names, motion) if log.command == "target" else (),
        _of_ranges(rig, names, motion),
        _of_dynamics(rig, names, motion, later) if names and not rig.has_contacts else (),
    )
    for problem in problems:
        raise UserError(f"{problem}. {OVERRIDE}")


def _commands_at(rig: Rig, times: np.ndarray) -> np.ndarray:
    """[time, position], smoothed as the positions are."""
    log, commands = rig.log, np.zeros((len(times), len(rig.addresses)))
    for lag in (lags := np.linspace(-0.4, 0.4, 9) * SMOOTHING_SECONDS):
        held = (log.command_times.searchsorted(times + lag, "right") - 1).clip(0)
        commands[:, rig.driven_columns] += log.commands[held] / len(lags)
    return commands


def _of_units(rig: Rig, names: list[str], motion: _Motion) -> Iterator[str]:
    joints = [rig.mj.joint(name).id for name in names]
    reach = np.abs(joint_ranges(rig.mj, np.inf)[joints]).max(1, initial=0)
    targets = [("targets", motion.commands)] if rig.log.command == "target" else []
    for what, values in [("positions", motion.positions), *targets]:
        for number in np.flatnonzero((sizes := np.quantile(np.abs(values), 0.95, axis=0)) > 3 * reach + 1):
            unit, wanted = (
                ("degrees", "radians") if rig.mj.jnt_type[joints[number]] == HINGE else ("millimetres", "metres")
            )
            yield (
                f"the {what} of {names[number]} reach {sizes[number]:.0f}, so they seem to be in {unit}. They must be "
                f"in {wanted}"
            )
    is_hinge = rig.mj.jnt_type[joints] == HINGE
    for number in np.flatnonzero(
        is_hinge & ((speeds := np.quantile(np.abs(motion.speeds), 0.9, axis=0)) > 60) & np.isinf(reach)
    ):
        yield (
            f"{names[number]} turns at {speeds[number]:.0f} a second, so its positions seem to be in degrees. They "
            "must be in radians"
        )


def _of_velocities(rig: Rig, names: list[str], motion: _Motion, samples: np.ndarray) -> Iterator[str]:
    if rig.log.velocities is None:
        return
    logged = rig.log.velocities[samples][
        :, rig.dofs.searchsorted([rig.mj.joint(name).dofadr[0] for name in names]).astype(int)
    ]
    for name, ours, theirs in zip(names, motion.speeds.T, logged.T, strict=True):
        if np.sqrt(np.mean(ours**2)) > 0.1 and not 0.5 < (ratio := ours @ theirs / (ours @ ours)) < 2:
            cause = (
                "their sign is flipped"
                if ratio < -0.5
                else "they are in degrees"
                if 40 < ratio < 80
                else "they have another unit or joint"
            )
            yield f"the velocities of {name} are {ratio:.2g} times the rate of its positions, as if {cause}"


def _of_targets(rig: Rig, names: list[str], motion: _Motion) -> Iterator[str]:
    driven = [names.index(name) for name in rig.log.driven]
    for own in driven:
        position, moved = motion.positions[:, own], motion.commands[:, own].var()
        if np.ptp(position) < 1e-6 and moved > 0.05**2:
            yield f"{names[own]} never moves while its targets do, as if its encoder or its motor was off"
        usual = np.mean((position - motion.commands[:, own]) ** 2)
        if usual < max(moved, 0.01):
            continue
        if CLEARLY * np.mean((position + motion.commands[:, own]) ** 2) < usual:
            yield f"{names[own]} moves against its targets, so one of the two has a flipped sign"
        for other in driven:
            if CLEARLY * np.mean((position - motion.commands[:, other]) ** 2) < usual and _follows(motion, other, own):
                yield f"{names[own]} follows the targets of {names[other]}, so their columns seem to be swapped"


def _follows(motion: _Motion, joint: int, other: int) -> bool:
    """Whether a joint is nearer to any other's targets than to its own."""
    gaps = np.mean((motion.positions[:, [joint]] - motion.commands) ** 2, 0)
    return bool(CLEARLY * gaps.min() < gaps[joint])


def _of_ranges(rig: Rig, names: list[str], motion: _Motion) -> Iterator[str]:
    low, high = joint_ranges(rig.mj, 1e9)[[rig.mj.joint(name).id for name in names]].reshape(-1, 2).T

    def is_outside(values: np.ndarray, joint: int) -> bool:
        return bool(
            np.mean(np.maximum(low[joint] - values, values - high[joint]) > BEYOND * (high - low)[joint]) > OFTEN
        )

    for joint, values in enumerate(motion.positions.T):
        if is_outside(values, joint):
            swaps = [
                names[other]
                for other, theirs in enumerate(motion.positions.T)
                if not is_outside(values, other) and not is_outside(theirs, joint) and is_outside(theirs, other)
            ]
            if swaps:
                cause = f"it seems to be swapped with {swaps[0]}"
            elif not is_outside(-values, joint):
                cause = "its sign seems to be flipped"
            else:
                cause = "it may have another zero, sign or unit, or be swapped with another joint"
            yield (
                f"{names[joint]} goes from {values.min():.2f} to {values.max():.2f}, and the model's range is "
                f"{low[joint]:.2f} to {high[joint]:.2f}, so {cause}"
            )


def _of_dynamics(rig: Rig, names: list[str], motion: _Motion, later: list[_Motion]) -> Iterator[str]:
    """Tries other readings of the joints whose torques the file's rigid bodies explain worst."""
    usual = _unexplained(rig, names, motion)
    suspects = [joint for joint in np.argsort(-usual)[:SUSPECTS] if usual[joint] > UNEXPLAINED]
    parts = {"": slice(4)} | (
        {"torques of ": slice(3, 4), "positions of ": slice(3)} if rig.log.command == "torque" else {}
    )
    cause = "stamped late, or kd is too large" if rig.log.command == "target" else "stamped late"
    readings = {
        f"the motion comes about {1000 * lag:.0f} ms before its commands, as if those were {cause}": np.array(other)
        for lag, other in zip(LAGS, later, strict=True)
        if suspects
    }
    for part, fields in parts.items():
        for joint in suspects:
            readings[f"the sign of {'the ' * bool(part)}{part}{names[joint]} seems to be flipped"] = other = np.array(
                motion
            )
            other[fields, :, joint] *= -1
        for first, second in itertools.combinations(suspects, 2):
            readings[f"{'the ' * bool(part)}{part}{names[first]} and {names[second]} seem to be swapped"] = other = (
                np.array(motion)
            )
            other[fields, :, [first, second]] = other[fields, :, [second, first]]
    found = {text: _unexplained(rig, names, _Motion(*other)) for text, other in readings.items()}
    gains = {text: np.log((usual + FLOOR) / (shares + FLOOR)) for text, shares in found.items()}
    for text in sorted(gains, key=lambda text: -gains[text].sum())[:1]:
        if min(gains[text].sum(), gains[text].max()) > np.log(CLEARLY):
            yield f"{text}: the other way, the model explains the torques {np.exp(gains[text].max()):.0f} times better"


def _unexplained(rig: Rig, names: list[str], motion: _Motion) -> np.ndarray:
    """[joint]: the share of the squared torque that no positive mass, armature, damping and friction would give."""
    mj, data, rigid = rig.mj, mujoco.MjData(rig.mj), np.empty((len(motion.positions), rig.mj.nv))
    addresses, dofs = ([getattr(mj.joint(name), each)[0] for name in names] for each in ("qposadr", "dofadr"))
    data.qpos = rig.rest
    for row, *state in zip(rigid, *motion[:3], strict=True):
        data.qpos[addresses], data.qvel[dofs], data.qacc[dofs] = state
        mujoco.mj_kinematics(mj, data)
        mujoco.mj_comPos(mj, data)
        mujoco.mj_comVel(mj, data)
        mujoco.mj_rne(mj, data, 1, row)
    shares = np.zeros(len(names))
    for joint, kp, kd in zip(map(names.index, rig.log.driven), rig.kp, rig.kd, strict=True):
        position, speed, acceleration, command = (each[:, joint] for each in motion)
        torque = kp * (command - position) - kd * speed if rig.log.command == "target" else command
        if np.ptp(position) > 0.05 and torque.any():
            causes = np.stack([rigid[:, dofs[joint]], acceleration, speed, np.tanh(speed / 0.05)], 1)
            shares[joint] = nnls(causes, torque)[1] ** 2 / (torque @ torque)
    return shares

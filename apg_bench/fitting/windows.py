"""A log in short windows, each replayed from its own measured state. That is multiple shooting."""

import functools
import itertools
import math
from typing import NamedTuple

import mujoco
import numpy as np

from apg_bench.fitting.logs import Log
from apg_bench.fitting.rig import Rig
from apg_bench.physics.model import FREE
from apg_bench.robots.joints import masters, with_followers

SMOOTHING_SECONDS = 0.03  # A polynomial is fitted to the samples so near a time,
FEWEST_NEIGHBOURS = 7  # or else to so many.
DEGREE = 3


class Window(NamedTuple):
    first: int  # The sample that it starts from.
    scored: range  # The samples that it is compared with.
    stretch: range


def windows_of(log: Log, seconds: float, settling: float = 0) -> list[Window]:
    """They begin `settling` seconds early, where they can, so that the start state's noise has faded."""
    found = []
    for stretch in log.stretches:
        times = log.times[stretch.start : stretch.stop]
        count = max(math.ceil((times[-1] - times[0]) / seconds - 1e-6), 1)
        edges = np.unique(times.searchsorted(np.linspace(times[0], times[-1], count + 1) - 1e-9))
        for first, last in itertools.pairwise(edges):
            begins = stretch.start + int(times.searchsorted(times[first] - settling))
            found.append(Window(begins, stretch[first + 1 : last + 1], stretch))
    return found


def smoothed(log: Log, sample: int, stretch: range, seconds: float = SMOOTHING_SECONDS) -> np.ndarray:
    """[3, position]: the positions at a sample, and their first two derivatives."""
    interval = (log.times[stretch[-1]] - log.times[stretch[0]]) / (len(stretch) - 1)
    count = min(max(2 * round(seconds / interval) + 1, FEWEST_NEIGHBOURS), len(stretch))
    first = min(max(sample - count // 2, stretch.start), stretch.stop - count)
    near = slice(first, first + count)
    powers = np.vander((log.times[near] - log.times[sample]) / seconds, DEGREE + 1, increasing=True)
    return np.linalg.lstsq(powers, log.positions[near])[0][:3] * [[1], [1 / seconds], [2 / seconds**2]]


def start_state(rig: Rig, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """qpos, qvel and act. A free body's pose is not smoothed, since an impact may be near."""
    mj, log = rig.mj, rig.log
    qpos, rates, qvel = rig.rest.copy(), np.zeros(mj.nq), np.zeros(mj.nv)
    qpos[rig.addresses], rates[rig.addresses], _ = smoothed(log, window.first, window.stretch)
    mujoco.mj_differentiatePos(mj, qvel, 2e-4, *(_normalized(mj, qpos + step * rates) for step in (-1e-4, 1e-4)))
    if log.velocities is not None:
        qvel[rig.dofs] = log.velocities[window.first]
    for address in mj.jnt_qposadr[mj.jnt_type == FREE]:
        qpos[address : address + 7] = log.positions[window.first, rig.addresses.searchsorted(address) :][:7]
    if masters(mj):
        qpos = with_followers(mj, qpos, [mj.joint(name).id for name in log.joints])
    command = log.commands[max(log.command_times.searchsorted(log.times[window.first], "right") - 1, 0)]
    return qpos, qvel, (command @ rig.drive.by_command + rig.drive.bias)[mj.actuator_actadr >= 0]


def _normalized(mj: mujoco.MjModel, qpos: np.ndarray) -> np.ndarray:
    mujoco.mj_normalizeQuat(mj, qpos)
    return qpos


class Commands:
    """A log's commands on the model's time steps."""

    def __init__(self, log: Log) -> None:
        self.times, self.values = log.command_times, log.commands

    def over(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the steps between `edges` [step + 1, ...]: the mean command, and its derivative in a delay."""
        held = (self.times.searchsorted(edges - 1e-9, "right") - 1).clip(0)
        values, step = self.values[held], edges[1].flat[0] - edges[0].flat[0]
        integral = self._integral[held] + values * (edges - self.times[held])[..., None]
        return np.diff(integral, axis=0) / step, -np.diff(values, axis=0) / step

    @functools.cached_property
    def _integral(self) -> np.ndarray:
        return np.cumsum(np.vstack([0 * self.values[:1], self.values[:-1] * np.diff(self.times)[:, None]]), 0)

"""A log replayed in MuJoCo itself, to judge a model by."""

import math
from typing import Any

import mujoco
import numpy as np

from apg_bench.fitting.logs import Log
from apg_bench.fitting.rig import Rig
from apg_bench.fitting.windows import Commands, Window, start_state, windows_of
from apg_bench.mujoco_log import silenced
from apg_bench.physics.model import FREE, HINGE

FREE_SECONDS = 0.5  # A replay begins anew after so long, unless servos hold it near the log.
SETTLING_SECONDS = 2.0  # One that servos hold begins so early, so that its start state's noise has faded.
STEPS_AT_ONCE = 10_000


def replay_seconds(rig: Rig) -> float:
    return rig.settings.replay_seconds or (math.inf if rig.is_held_by_servos else FREE_SECONDS)


@silenced()
def replayed(rig: Rig, part: Log, delay: float) -> np.ndarray:
    """Like the log's positions. It is NaN outside that part of the log, and infinite after a blow-up."""
    positions, commands = np.full_like(part.positions, np.nan), Commands(part)
    for window in windows_of(part, replay_seconds(rig)):
        if rig.is_held_by_servos and not rig.settings.replay_seconds:
            whole = next(each for each in rig.log.stretches if window.first in each)
            early = max(int(part.times.searchsorted(part.times[window.first] - SETTLING_SECONDS)), whole.start)
            window = Window(early, window.scored, whole)
        positions[window.scored] = _window(rig, window, commands, delay)
    return positions


def _window(rig: Rig, window: Window, commands: Commands, delay: float) -> np.ndarray:
    mj, drive, data, step = rig.mj, rig.drive, mujoco.MjData(rig.mj), rig.mj.opt.timestep
    data.qpos, data.qvel, data.act = start_state(rig, window)
    begins, times = rig.log.times[window.first], rig.log.times[window.scored]
    edges = begins + step * np.arange(math.ceil((times[-1] - begins) / step) + 2)
    path, has_feedback = np.full((len(edges), mj.nq), np.inf), drive.by_position.any() or drive.by_speed.any()
    path[0] = data.qpos
    for first in range(0, len(edges) - 1, STEPS_AT_ONCE):
        controls = commands.over(edges[first : first + STEPS_AT_ONCE + 1] - delay)[0] @ drive.by_command + drive.bias
        for number, ctrl in enumerate(controls, first + 1):
            data.ctrl = ctrl + data.qpos @ drive.by_position + data.qvel @ drive.by_speed if has_feedback else ctrl
            mujoco.mj_step(mj, data)
            path[number] = data.qpos
        if data.warning.number[[int(mujoco.mjtWarning.mjWARN_BADQACC), int(mujoco.mjtWarning.mjWARN_BADQVEL)]].any():
            return np.full((len(times), len(rig.addresses)), np.inf)
    return np.stack([np.interp(times, edges, each) for each in path[:, rig.addresses].T], 1)


def errors_of(rig: Rig, simulated: np.ndarray) -> dict[str, dict[str, float]]:
    """For "rad" and "m": each joint's root mean square error. A free body has an angle and a distance."""
    is_played = ~np.isnan(simulated[:, 0])
    ours, theirs, column = simulated[is_played], rig.log.positions[is_played], 0
    found: dict[str, dict[str, Any]] = {"rad": {}, "m": {}}
    for joint in map(rig.mj.joint, rig.log.joints):
        gaps = (ours - theirs)[:, column:] if joint.type[0] == FREE else ours[:, column] - theirs[:, column]
        if joint.type[0] == FREE:
            name, turns = rig.mj.body(joint.bodyid[0]).name, slice(column + 3, column + 7)
            cosines = np.abs((ours[:, turns] * theirs[:, turns]).sum(1)) / np.linalg.norm(ours[:, turns], axis=1)
            found["m"][name], found["rad"][name] = (
                np.linalg.norm(gaps[:, :3], axis=1),
                2 * np.arccos(cosines.clip(0, 1)),
            )
        else:
            found["rad" if joint.type[0] == HINGE else "m"][joint.name] = gaps
        column += 7 if joint.type[0] == FREE else 1
    return {
        unit: {
            name: float(np.nan_to_num(np.sqrt(np.mean(each**2)), nan=np.inf, posinf=np.inf))
            for name, each in own.items()
        }
        for unit, own in found.items()
        if own
    }

"""How near a robot's links come to each other along a clip, as linear functions of its joints.

Contacts between the limbs would make training several times slower. Near the clip's pose, the distance between two
links is nearly linear in the joints' angles, so one dot product stands in for each.
"""

import copy
from typing import Any

import mujoco
import numpy as np

from apg_bench.robots.spec_editing import fixed_geoms

PAIRS = 8  # For each frame: the pairs of links that the smallest change of the joints would bring too near.
WANTED = 0.02  # Of the robot's size: the gap to keep. Links that are near at home need only half of their gap there.
SOUGHT = 0.06  # Of the robot's size: links that are farther apart are left out.
EVERY = 2  # Frames that share their linearisation.


def shortfalls(mj: Any, qpos: np.ndarray, home: np.ndarray, size: float) -> np.ndarray:
    """[frame, pair, 1 + joint]. Its product with [1, angles] is how much too near a pair is, in robot sizes."""
    mj = copy.copy(mj)
    fixed = sorted(fixed_geoms(mj))
    mj.geom_contype[fixed] = mj.geom_conaffinity[fixed] = 0
    mj.geom_margin[:], mj.pair_margin[:] = SOUGHT * size / 2, SOUGHT * size  # Two geoms' margins add up.
    mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_MULTICCD | mujoco.mjtDisableBit.mjDSBL_MIDPHASE)
    data, table = mujoco.MjData(mj), np.zeros((len(qpos), PAIRS, mj.nv - 5))
    wanted = {pair: min(gap, gap / 2, WANTED * size) for pair, (gap, _) in _gaps(mj, data, home).items()}
    for frame in range(0, len(qpos), EVERY):
        found = [
            (wanted.get(pair, WANTED * size) - gap, -slope)
            for pair, (gap, slope) in _gaps(mj, data, qpos[frame]).items()
        ]
        found.sort(key=lambda each: -each[0] / (np.linalg.norm(each[1]) + 1e-9))
        for number, (shortfall, slope) in enumerate(found[:PAIRS]):
            table[frame : frame + EVERY, number] = np.r_[shortfall - slope @ qpos[frame, 7:], slope] / size
    return table


def _gaps(mj: Any, data: Any, qpos: np.ndarray) -> dict[tuple[int, ...], tuple[float, np.ndarray]]:
    """For each two bodies of the robot that are near: their distance, and its gradient [joint]."""
    data.qpos = qpos
    for stage in mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_collision:
        stage(mj, data)
    contacts, found, jacobians = data.contact, {}, np.empty((2, 3, mj.nv))
    for number in np.argsort(contacts.dist):
        bodies = mj.geom_bodyid[contacts.geom[number]]
        if (pair := tuple(sorted(bodies.tolist()))) not in found and mj.body_weldid[bodies].all():
            for body, jacobian in zip(bodies, jacobians, strict=True):
                mujoco.mj_jac(mj, data, jacobian, None, contacts.pos[number], body)
            found[pair] = float(contacts.dist[number]), (contacts.frame[number, :3] @ (jacobians[1] - jacobians[0]))[6:]
    return found

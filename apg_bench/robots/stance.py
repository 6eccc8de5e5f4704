"""Where a legged robot comes to rest in MuJoCo, which is what "standing" is measured from."""

from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced

SETTLING_SECONDS = 2.0
NEAR = 0.15  # A keyframe within this share of the standing height is left as it is.
LEVEL = np.cos(np.radians(3))  # A trunk that rests within this angle of upright counts as upright.


@dataclass(frozen=True)
class Stance:
    qpos: np.ndarray  # Where episodes begin.
    floor: float  # Its height in the world.
    height: float  # Of `centre` above the floor, at rest.
    centre: np.ndarray  # [3]: the point of the trunk whose height counts, in the trunk's frame.
    axes: np.ndarray  # [3, 3]: its columns are forward, left and up, in the trunk's frame.

    @classmethod
    def of_keyframe(cls, qpos: np.ndarray) -> "Stance":
        """The keyframe as it is, without settling, as in release ad002e7."""
        return cls(qpos, 0.0, qpos[2], np.zeros(3), np.eye(3))


@silenced()
def find_stance(mj: Any, keyframe: np.ndarray, ctrl: np.ndarray) -> Stance:
    """`ctrl` holds the keyframe's pose. A robot that does not stay up under it is measured where its feet touch."""
    require_gravity_down(mj)
    data, trunk = mujoco.MjData(mj), mj.jnt_bodyid[0]
    touching = lowered_to_the_floor(mj, data, keyframe)
    floor, rigid = _floor_contacts(mj, data, touching)[:, 2].mean(), _trunk_pose(data, trunk)
    data.ctrl = ctrl
    mujoco.mj_step(mj, data, round(SETTLING_SECONDS / mj.opt.timestep))
    rest = _trunk_pose(data, trunk)
    stays_up = (rest[1] @ rigid[1].T)[2, 2] > 0.9 and rest[0][2] - floor > 0.7 * (rigid[0][2] - floor)
    mass_centre, rotation = rest if stays_up else rigid
    origin = mass_centre - rotation @ mj.body_ipos[trunk]
    # An exported model may have its trunk's origin anywhere, such as on the floor.
    origin_serves = abs(origin[2] - mass_centre[2]) < 0.25 * (mass_centre[2] - floor)
    centre, point = (np.zeros(3), origin) if origin_serves else (mj.body_ipos[trunk].copy(), mass_centre)
    height = point[2] - floor
    start = keyframe if abs(keyframe[2] - touching[2]) < NEAR * height else touching
    return Stance(start, float(np.round(floor, 4)) + 0.0, float(height), centre, upright_axes(rotation))


def require_gravity_down(mj: Any) -> None:
    if mj.opt.gravity[2] >= -0.7 * np.linalg.norm(mj.opt.gravity):
        raise UserError(f"has the gravity {mj.opt.gravity.tolist()}, and the task needs it to point down the z axis")


def _trunk_pose(data: Any, trunk: int) -> tuple[np.ndarray, np.ndarray]:
    """Its centre of mass, and its axes."""
    return data.xipos[trunk].copy(), data.xmat[trunk].reshape(3, 3).copy()


def lowered_to_the_floor(mj: Any, data: Any, keyframe: np.ndarray) -> np.ndarray:
    """The keyframe, moved up or down until it just touches something that is fixed to the world."""

    def at(lift: float) -> np.ndarray:
        return keyframe + lift * (np.arange(mj.nq) == 2)

    def touches(lift: float) -> bool:
        return len(_floor_contacts(mj, data, at(lift))) > 0

    stride = max(mj.geom_rbound[mj.body_rootid[mj.geom_bodyid] == mj.jnt_bodyid[0]].max(initial=0) / 4, 1e-3)
    above = next((step * stride for step in range(2000) if not touches(step * stride)), 0.0)
    lifts = [above - step * stride for step in range(2000)]
    if (below := next(filter(touches, lifts), None)) is None:
        raise UserError("has no floor that it can stand on: give the scene's file, with a floor that its feet touch")
    above = below + stride
    for _ in range(24):
        middle = (above + below) / 2
        above, below = (above, middle) if touches(middle) else (middle, below)
    return at(below)


def _floor_contacts(mj: Any, data: Any, qpos: np.ndarray) -> np.ndarray:
    """[contact, 3]: where the robot, put in this pose, touches the world."""
    data.qpos = qpos
    mujoco.mj_kinematics(mj, data)
    mujoco.mj_collision(mj, data)
    bodies = mj.geom_bodyid[data.contact.geom]
    is_floor = (mj.body_weldid[bodies] == 0).any(1) & (mj.body_rootid[bodies] == mj.jnt_bodyid[0]).any(1)
    return data.contact.pos[is_floor & (data.contact.dist < np.maximum(data.contact.includemargin, 0))]


def upright_axes(rotation: np.ndarray) -> np.ndarray:
    """Forward is the trunk's x axis, or the world's if that one points up or down."""
    up = rotation[2]
    if up[2] > LEVEL:
        return np.eye(3)
    forward = np.array([1.0, 0, 0]) if abs(up[0]) < 0.7 else rotation[0]
    forward = forward - up * (up @ forward)
    forward /= np.linalg.norm(forward)
    return np.stack([forward, np.cross(up, forward), up], 1)

"""The arm's kinematics as a product of exponentials, which exports as a few matrix products.

Source: Lynch and Park, "Modern Robotics", chapters 4 and 5.
"""

from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.spatial import cross, times
from apg_bench.tasks.robots.pick.gripper import Gripper


class Grasp(NamedTuple):
    point: Tensor  # [n, 3]
    axes: Tensor  # [n, 3, 3], as in `Gripper`.
    velocities: Tensor  # [n, joint, 3]: the point's, for a unit of each joint's speed.
    spins: Tensor  # [n, joint, 3]


class Chain:
    def __init__(self, mj: Any, gripper: Gripper, qpos: np.ndarray) -> None:
        (data := mujoco.MjData(mj)).qpos = qpos
        mujoco.mj_kinematics(mj, data)
        self.rest, self.is_hinge = (
            qpos[mj.jnt_qposadr[gripper.arm]],
            mj.jnt_type[gripper.arm] == int(mujoco.mjtJoint.mjJNT_HINGE),
        )
        axes, anchors, turn = data.xaxis[gripper.arm], data.xanchor[gripper.arm], data.xmat[gripper.hand].reshape(3, 3)
        self.spins = axes * self.is_hinge[:, None]
        self.twists, self.end = np.zeros((len(axes), 4, 4)), np.eye(4)
        self.twists[:, :3, :3] = np.cross(np.eye(3), self.spins[:, None])
        self.twists[:, :3, 3] = np.where(self.is_hinge[:, None], np.cross(anchors, axes), axes)
        self.end[:3] = np.column_stack([turn @ gripper.axes, data.xpos[gripper.hand] + turn @ gripper.point])

    def grasp(self, joint_pos: Tensor) -> Grasp:
        constant = joint_pos.new_tensor
        moved, twists = joint_pos - constant(self.rest), constant(self.twists)
        first, second = moved.sin().where(constant(self.is_hinge) > 0, moved), 1 - moved.cos()
        steps = (
            constant(np.eye(4))
            + first[..., None, None] * twists
            + second[..., None, None] * constant(self.twists @ self.twists)
        )
        frames = [steps[:, 0]]
        for joint in range(1, len(self.rest)):
            frames.append(frames[-1] @ steps[:, joint])
        end, carried = frames[-1] @ constant(self.end), torch.stack(frames, 1)[..., :3, :]
        spins, arms = times(carried[..., :3], constant(self.spins)), end[:, None, :3, 3] - carried[..., 3]
        return Grasp(
            end[:, :3, 3], end[:, :3, :3], times(carried[..., :3], twists[:, :3, 3]) + cross(spins, arms), spins
        )

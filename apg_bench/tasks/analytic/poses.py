"""An arm's forward kinematics. A pose is a position and an xyzw quaternion: [..., 7]."""

import torch
from torch import Tensor

from apg_bench.tasks.analytic.urdf import Arm


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """The Hamilton product of quaternions [n, 4]."""
    (av, aw), (bv, bw) = a.split([3, 1], -1), b.split([3, 1], -1)
    vector = aw * bv + bw * av + torch.linalg.cross(av, bv)
    return torch.cat([vector, aw * bw - (av * bv).sum(-1, keepdim=True)], -1)


def rotate(quaternion: Tensor, vector: Tensor) -> Tensor:
    """Turn vectors [n, 3] by quaternions [n, 4]."""
    axis, w = quaternion.split([3, 1], -1)
    twice = 2 * torch.linalg.cross(axis, vector)
    return vector + w * twice + torch.linalg.cross(axis, twice)


def about(axis: Tensor, angle: Tensor) -> Tensor:
    """Quaternions [n, 4] for angles [n, 1] about unit axes [n, 3] or [3]."""
    return torch.cat([axis * torch.sin(angle / 2), torch.cos(angle / 2)], -1)


def link_poses(arm: Arm, angles: Tensor) -> Tensor:
    """Every link's pose [n, joints, 7] at joint angles [n, 7]. The last is the tool's."""
    position = angles.new_zeros(len(angles), 3)
    rotation = angles.new_tensor([[0, 0, 0, 1]]).expand(len(angles), 4)
    remaining = iter(angles.split(1, -1))
    poses = []
    for joint in arm.joints:
        position = position + rotate(rotation, angles.new_tensor([joint.position]))
        rotation = multiply(rotation, angles.new_tensor([joint.rotation]))
        if joint.axis:
            rotation = multiply(rotation, about(angles.new_tensor(joint.axis), next(remaining)))
        poses.append(torch.cat([position, rotation], -1))
    return torch.stack(poses, 1)

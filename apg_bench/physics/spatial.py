"""Rotations and spatial vectors [..., 6]: a motion is an angular and a linear velocity, a wrench a torque and force."""

import torch
from torch import Tensor
from torch.linalg import cross as _cross

TINY = 1e-20  # Added under a square root, it keeps the gradient at zero finite.


def cross(a: Tensor, b: Tensor) -> Tensor:
    return _cross(*torch.broadcast_tensors(a, b))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def norm(vectors: Tensor) -> Tensor:
    return (dot(vectors, vectors) + TINY).sqrt()


def unit(vectors: Tensor) -> Tensor:
    return vectors * (1 / norm(vectors))[..., None]


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


def skew(vector: Tensor) -> Tensor:
    """[..., 3] -> the matrix [..., 3, 3] of its cross product."""
    x, y, z = vector.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))


def symmetric(matrix: Tensor) -> Tensor:
    """Its upper triangle, mirrored. The compiler then drops the work for the lower one."""
    upper = torch.ones(matrix.shape[-2:], dtype=torch.bool, device=matrix.device).triu()
    return torch.where(upper, matrix, matrix.mT)


def blocks(top_left: Tensor, top_right: Tensor, bottom_right: Tensor) -> Tensor:
    """A symmetric [..., 6, 6] matrix."""
    top = torch.cat([symmetric(top_left), top_right], -1)
    return torch.cat([top, torch.cat([top_right.mT, bottom_right.expand_as(top_left)], -1)], -2)


def motion_cross(a: Tensor, b: Tensor) -> Tensor:
    angular, linear = a.split(3, -1)
    return torch.cat([cross(angular, b[..., :3]), cross(angular, b[..., 3:]) + cross(linear, b[..., :3])], -1)


def wrench_cross(motion: Tensor, wrench: Tensor) -> Tensor:
    (angular, linear), (torque, force) = motion.split(3, -1), wrench.split(3, -1)
    return torch.cat([cross(angular, torque) + cross(linear, force), cross(angular, force)], -1)


def velocity_at(motion: Tensor, point: Tensor) -> Tensor:
    """[..., 3]: the velocity of a point of a body that has this motion."""
    return motion[..., 3:] + cross(motion[..., :3], point)


def wrench_at(point: Tensor, force: Tensor, torque: Tensor | float = 0) -> Tensor:
    """A force at a point, and a torque -> [..., 6] about the origin."""
    return torch.cat(torch.broadcast_tensors(cross(point, force) + torque, force), -1)


def rotation_matrix(quaternion: Tensor) -> Tensor:
    """[..., 4], as wxyz and of any length -> [..., 3, 3]."""
    turn, scale = skew(quaternion[..., 1:]), 2 / dot(quaternion, quaternion)
    identity = torch.eye(3, dtype=turn.dtype, device=turn.device)
    return identity + scale[..., None, None] * (quaternion[..., :1, None] * turn + symmetric(turn @ turn))


def quaternion_product(a: Tensor, b: Tensor) -> Tensor:
    (aw, av), (bw, bv) = a.split([1, 3], -1), b.split([1, 3], -1)
    return torch.cat([aw * bw - dot(av, bv)[..., None], aw * bv + bw * av + cross(av, bv)], -1)


def conjugate(quaternion: Tensor) -> Tensor:
    return torch.cat([quaternion[..., :1], -quaternion[..., 1:]], -1)


def quaternion_turned(quaternion: Tensor, turn: Tensor) -> Tensor:
    """The quaternion after it turns by a rotation vector [..., 3], given in its own frame."""
    angle = norm(turn)[..., None]
    return unit(quaternion_product(quaternion, torch.cat([(angle / 2).cos(), turn * ((angle / 2).sin() / angle)], -1)))


def rotation_vector(quaternion: Tensor) -> Tensor:
    """[..., 4] -> the shortest rotation [..., 3] that it stands for."""
    quaternion = torch.where(quaternion[..., :1] < 0, -quaternion, quaternion)
    sine = norm(quaternion[..., 1:])
    return quaternion[..., 1:] * (2 * torch.atan2(sine, quaternion[..., 0]) / sine)[..., None]

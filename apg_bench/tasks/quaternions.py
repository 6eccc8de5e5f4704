"""Rotations as unit quaternions [..., 4], in MuJoCo's order wxyz. All compile, and have finite gradients."""

import torch
from torch import Tensor

from apg_bench.physics.spatial import conjugate, norm, quaternion_turned, times, unit
from apg_bench.physics.spatial import quaternion_product as multiply
from apg_bench.physics.spatial import rotation_matrix as to_matrix
from apg_bench.physics.spatial import rotation_vector as to_rotation_vector

__all__ = ["conjugate", "multiply", "to_matrix", "to_rotation_vector"]


def rotate(quaternion: Tensor, vector: Tensor) -> Tensor:
    """A vector [..., 3] of the quaternion's frame, in the world's axes."""
    return times(to_matrix(quaternion), vector)


def from_rotation_vector(vector: Tensor) -> Tensor:
    """[..., 3]: an axis times an angle."""
    return quaternion_turned(vector.new_tensor([1, 0, 0, 0]), vector)


def angle_between(first: Tensor, second: Tensor) -> Tensor:
    """[...], from 0 to pi."""
    difference = multiply(conjugate(first), second)
    return 2 * torch.atan2(norm(difference[..., 1:]), difference[..., 0].abs())


def heading(quaternion: Tensor) -> Tensor:
    """[..., 4]: the rotation about the world's z axis that remains without the tilt. Upside down it is none."""
    about_z = quaternion * quaternion.new_tensor([1, 0, 0, 1])
    return unit(about_z.where(about_z.square().sum(-1, keepdim=True) > 1e-8, quaternion.new_tensor([1, 0, 0, 0])))


def random(n: int, generator: torch.Generator) -> Tensor:
    """[n, 4], uniform over all rotations."""
    return unit(torch.randn(n, 4, generator=generator, device=generator.device))

"""How soft a constraint is, from its solref and solimp.

Source: https://mujoco.readthedocs.io/en/stable/modeling.html#solver-parameters
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.model import Array, is_disabled


class Softness(NamedTuple):
    """Arrays, or tensors of them. They give aref = stiffness * impedance * depth - damping * speed."""

    stiffness: Any
    damping: Any
    dmin: Any  # The impedance at zero depth.
    dmax: Any  # The impedance at a depth of `width` or more.
    width: Any
    midpoint: Any
    power: Any


def softness_of(mj: Any, solref: Array, solimp: Array) -> Softness:
    """[..., 2] and [..., 5] -> each field [...]."""
    dmin, dmax, midpoint = (np.clip(solimp[..., index], 1e-4, 0.9999) for index in (0, 1, 3))
    time, ratio, is_flat = solref[..., 0], solref[..., 1], solimp[..., 2] <= 1e-15
    is_direct, least = time <= 0, 1e-15 if is_disabled(mj, "REFSAFE") else 2 * mj.opt.timestep
    stiffness = np.where(is_direct, -time, 1 / np.maximum(np.maximum(time, least) * ratio, 1e-15) ** 2) / dmax**2
    damping = np.where(is_direct, -ratio, 2 / np.maximum(time, least)) / dmax
    dmin, dmax = (np.where(is_flat, (dmin + dmax) / 2, end) for end in (dmin, dmax))
    width = np.where(is_flat, 1, solimp[..., 2])
    return Softness(stiffness, damping, dmin, dmax, width, midpoint, solimp[..., 4].clip(1))


def impedance_at(depth: Tensor, soft: Softness) -> Tensor:
    """Two power curves that meet at the midpoint. `soft` holds tensors, but its power may be a number."""
    x, middle = (depth * (1 / soft.width)).clamp(0, 1), soft.midpoint
    is_low = x <= middle
    rise = torch.where(is_low, x * (1 / middle), (1 - x) * (1 / (1 - middle))) ** soft.power
    return soft.dmin + (soft.dmax - soft.dmin) * torch.where(is_low, middle * rise, 1 - (1 - middle) * rise)


def weight_of(impedance: Tensor, invweight: Tensor) -> Tensor:
    """MuJoCo's D: the force for each unit by which the acceleration falls short of aref."""
    return impedance / ((1 - impedance) * invweight)

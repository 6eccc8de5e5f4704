"""Networks that treat a task's mirror image as they treat the task: f(mirror(x)) = mirror(f(x)).

The hidden units come in pairs that swap under the mirror. That only ties weights together, so such a network runs on
the same kernels, and exports like any other. Source: van der Pol et al., "MDP Homomorphic Networks", 2020.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from apg_bench.agent.network import Architecture
from apg_bench.agent.normalizer import Normalizer


class Mirror(NamedTuple):
    """A vector's mirror image is `signs * vector[order]`. Both are [size]."""

    order: Tensor
    signs: Tensor

    @classmethod
    def of_signs(cls, *signs: float) -> "Mirror":
        return cls(torch.arange(len(signs)), torch.tensor(signs, dtype=torch.float32))

    @classmethod
    def joined(cls, parts: Sequence["Mirror"]) -> "Mirror":
        """The mirror of several vectors, concatenated."""
        starts = [sum(len(part.order) for part in parts[:number]) for number in range(len(parts))]
        orders = [part.order + start for part, start in zip(parts, starts, strict=True)]
        return cls(torch.cat(orders), torch.cat([part.signs for part in parts]))

    def to(self, like: Tensor) -> "Mirror":
        at_once = self.order.is_cpu  # A copy from the CPU need not wait for the device.
        return Mirror(self.order.to(like.device, non_blocking=at_once), self.signs.to(like, non_blocking=at_once))

    def image(self, values: Tensor) -> Tensor:
        """[..., size] -> [..., size]"""
        return values.index_select(-1, self.order) * self.signs

    def symmetric_part(self, values: Tensor) -> Tensor:
        return (values + self.image(values)) / 2


class Symmetry(NamedTuple):
    """The mirror image of an observation calls for the mirror image of the action."""

    obs: Mirror
    action: Mirror


def weights_mirror(architecture: Architecture, inputs: Mirror, outputs: Mirror) -> Mirror:
    """The mirror of the flat weights. Weights equal to their own image make a symmetric network.

    The network may read only the first of the `inputs`.
    """
    inputs = Mirror(*(part[: architecture.inputs] for part in inputs))
    indices = architecture.unpack(torch.arange(sum(architecture.sizes)))
    parts = {"bias": Mirror(indices["bias"][outputs.order], outputs.signs)}
    parts["log_std"] = Mirror(indices["log_std"][outputs.order], outputs.signs.abs())

    def tie(name: str, rows: Mirror, columns: Mirror) -> None:
        parts[name] = Mirror(indices[name][rows.order][:, columns.order], rows.signs.outer(columns.signs))

    for (matrix, vectors), width in zip(architecture.layers, architecture.widths, strict=False):
        units = Mirror(torch.arange(width).flip(0), torch.ones(width))
        tie(matrix, inputs, units)
        tie(vectors, Mirror.of_signs(*[1] * len(indices[vectors])), units)
        inputs = units
    tie(architecture.layers[-1][0], outputs, inputs)
    return Mirror(*(torch.cat([parts[name][field].flatten() for name in indices]) for field in range(2)))


def symmetrize(normalizer: Normalizer, mirror: Mirror) -> None:
    """Sets the moments as if the normaliser had also seen the mirror image of each observation."""
    mirror = mirror.to(normalizer.mean)
    mean = mirror.symmetric_part(normalizer.mean)
    spread = normalizer.variance + (normalizer.mean - mean).square()
    normalizer.set_moments(normalizer.count, mean, (spread + spread[mirror.order]) / 2)

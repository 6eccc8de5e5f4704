"""The two-layer tanh network of the actor and the critic, with its parameters in one flat tensor."""

import functools
import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

LAYER_NORM_EPS = 1e-5


@dataclass(frozen=True)
class Architecture:
    inputs: int
    width: int
    outputs: int
    layer_norm: bool

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parameters in storage order, which the fused kernels rely on.

        Every matrix has rows of `width`. `first` and `second` hold a hidden layer's bias and, with
        LayerNorm, its gain and shift. A critic leaves `log_std` unused.
        """
        rows = 3 if self.layer_norm else 1
        return {
            "w1": (self.inputs, self.width),
            "w2": (self.width, self.width),
            "w3": (self.outputs, self.width),
            "first": (rows, self.width),
            "second": (rows, self.width),
            "bias": (self.outputs,),
            "log_std": (self.outputs,),
        }

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes.values()]

    def offset(self, name: str) -> int:
        return sum(self.sizes[: list(self.shapes).index(name)])

    def unpack(self, flat: Tensor) -> dict[str, Tensor]:
        """Views of a flat tensor of parameters or gradients."""
        parts = flat.split_with_sizes(self.sizes)
        return {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}


class Network(nn.Module):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.weights = nn.Parameter(torch.zeros(sum(architecture.sizes)))

    @torch.no_grad()
    def initialize(self, output_gain: float, generator: torch.Generator, log_std: float = 0.0) -> None:
        parts = self.architecture.unpack(self.weights)
        for name, gain in ("w1", math.sqrt(2)), ("w2", math.sqrt(2)), ("w3", output_gain):
            nn.init.orthogonal_(parts[name], gain, generator)
        parts["first"][1:2] = parts["second"][1:2] = 1
        parts["log_std"].fill_(log_std)

    @property
    def log_std(self) -> Tensor:
        return self.weights[-self.architecture.outputs :]

    def forward(self, inputs: Tensor, weights: Tensor | None = None) -> Tensor:
        """[..., inputs] -> [..., outputs]. `weights` stand in for the network's own."""
        parts = self.architecture.unpack(self.weights if weights is None else weights)
        hidden = inputs
        for matrix, vectors in (parts["w1"], parts["first"]), (parts["w2"], parts["second"]):
            hidden = F.linear(hidden, matrix.T, vectors[0])
            if self.architecture.layer_norm:
                hidden = F.layer_norm(hidden, hidden.shape[-1:], vectors[1], vectors[2], LAYER_NORM_EPS)
            hidden = hidden.tanh()
        return F.linear(hidden, parts["w3"], parts["bias"])

"""The multilayer perceptron of the actor and the critic, with its parameters in one flat tensor."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

LAYER_NORM_EPS = 1e-5
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"tanh": torch.tanh, "relu": F.relu, "elu": F.elu, "silu": F.silu}


@dataclass(frozen=True)
class Architecture:
    inputs: int
    width: int
    outputs: int
    layer_norm: bool
    hidden: tuple[int, ...] | None = None  # None is two layers of `width`.
    activation: str = "tanh"

    def __post_init__(self) -> None:
        if self.hidden == (self.width, self.width):  # One spelling, so that equal networks compare equal.
            object.__setattr__(self, "hidden", None)

    @property
    def widths(self) -> tuple[int, ...]:
        return (self.width, self.width) if self.hidden is None else self.hidden

    @functools.cached_property
    def layers(self) -> list[tuple[str, str]]:
        """The names of each layer's matrix and vectors, the output layer's last."""
        vectors = ["first", "second", *(f"hidden{number}" for number in range(3, len(self.widths) + 1))]
        return [(f"w{number}", name) for number, name in enumerate([*vectors[: len(self.widths)], "bias"], 1)]

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parameters in storage order, which checkpoints and kernels rely on.

        A hidden layer's matrix is [from, to], and its vectors are its bias and, with LayerNorm, its gain and shift.
        The output layer's matrix is [to, from]. A critic leaves `log_std` unused.
        """
        (*hidden, (last, _)), sizes = self.layers, (self.inputs, *self.widths)
        rows = 3 if self.layer_norm else 1
        matrices = {matrix: sizes[index : index + 2] for index, (matrix, _) in enumerate(hidden)}
        vectors = {name: (rows, size) for (_, name), size in zip(hidden, self.widths, strict=True)}
        outputs = (self.outputs,)
        return {**matrices, last: (self.outputs, sizes[-1]), **vectors, "bias": outputs, "log_std": outputs}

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
        parts, (*hidden, (last, _)) = self.architecture.unpack(self.weights), self.architecture.layers
        for matrix, vectors in hidden:
            nn.init.orthogonal_(parts[matrix], math.sqrt(2), generator)
            parts[vectors][1:2] = 1
        nn.init.orthogonal_(parts[last], output_gain, generator)
        parts["log_std"].fill_(log_std)

    @property
    def log_std(self) -> Tensor:
        return self.weights[-self.architecture.outputs :]

    def forward(self, inputs: Tensor, weights: Tensor | None = None) -> Tensor:
        """[..., inputs] -> [..., outputs]. `weights` stand in for the network's own.

        An actor ignores the inputs that follow its own, which are the critic's.
        """
        size = self.architecture.inputs
        return self.function(weights)(inputs[..., :size] if inputs.shape[-1] > size else inputs)

    def function(self, weights: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """`forward` with the weights unpacked once, for the many calls of a rollout."""
        architecture = self.architecture
        parts = architecture.unpack(self.weights if weights is None else weights)
        *hidden, (last, _) = architecture.layers
        layers = [(parts[matrix], *parts[vectors].unbind()) for matrix, vectors in hidden]
        output_matrix, activation = parts[last].T, ACTIVATIONS[architecture.activation]

        def through(values: Tensor) -> Tensor:
            for matrix, bias, *gain_and_shift in layers:
                values = _affine(values, matrix, bias)
                if gain_and_shift:
                    gain, shift = gain_and_shift
                    values = F.layer_norm(values, values.shape[-1:], gain, shift, LAYER_NORM_EPS)
                values = activation(values)
            return _affine(values, output_matrix, parts["bias"])

        return through


def _affine(values: Tensor, matrix: Tensor, bias: Tensor) -> Tensor:
    """`matrix` is [from, to]. `F.linear` would add a transposition to autograd's graph at each step of a rollout."""
    return torch.addmm(bias, values, matrix) if values.dim() == 2 else F.linear(values, matrix.T, bias)

"""A network of one's own: residual blocks, which the built-in perceptron does not have."""

from torch import Tensor, nn


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, width: int = 64, blocks: int = 2) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(inputs, width), nn.Linear(width, outputs)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU()) for _ in range(blocks)
        )
        nn.init.normal_(self.last.weight, std=1e-3)  # The first actions are then near zero.
        nn.init.zeros_(self.last.bias)

    def forward(self, obs: Tensor) -> Tensor:
        """Normalised observations [n, inputs] -> the actions' means [n, outputs]."""
        hidden = self.first(obs)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.last(hidden)

"""Drawing start states."""

from collections.abc import Callable

import torch
from torch import Tensor

from apg_bench.errors import UserError

_MAX_ROUNDS = 1000


def drawn_until(draw: Callable[[int], Tensor], is_good: Callable[[Tensor], Tensor], n: int) -> Tensor:
    """[n, ...]: each row is drawn again until it is good."""
    kept = []
    for _ in range(_MAX_ROUNDS):
        drawn = draw(n)
        kept.append(drawn[is_good(drawn)])
        if not (n := n - len(kept[-1])):
            return torch.cat(kept)
    raise UserError(f"no good start state was found in {_MAX_ROUNDS} draws")

"""Identity functions that change the gradient which passes through them."""

from typing import Any

import torch
from torch import Tensor

from apg_bench.released import moved_from

__getattr__ = moved_from(__name__)
TILE = 16  # The envs that share a median, as in the fused engine.


def scaled_gradient(values: Tensor, factor: float) -> Tensor:
    return values.detach() + factor * (values - values.detach())


def clipped_adjoints(state: Tensor, action: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """No env's gradient in a step's inputs may be longer than `ratio` times the median of its tile's.

    Under stiff contact a few envs' gradients explode, and would drown the others'. One that is not finite is dropped.
    """
    return _Clipped.apply(state, action, ratio)


class _Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, state: Tensor, action: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
        ctx.ratio = ratio
        return state.clone(), action.clone()

    @staticmethod
    def backward(ctx: Any, d_state: Tensor, d_action: Tensor) -> tuple[Tensor, Tensor, None]:
        norms = torch.cat([d_state, d_action], 1).norm(dim=1)
        counted = norms.isfinite() & (norms > 0)
        tiles = torch.nn.functional.pad(norms.where(counted, torch.nan), (0, -len(norms) % TILE), value=torch.nan)
        medians = tiles.view(-1, TILE).nanmedian(1).values.repeat_interleave(TILE)[: len(norms)]
        factors, counted = (ctx.ratio * medians / norms).clamp_max(1)[:, None], counted[:, None]
        return (d_state * factors).where(counted, 0), (d_action * factors).where(counted, 0), None

"""The actions' noise: how large it may be, and how long it lasts."""

import math

import torch
from torch import Tensor

from apg_bench.algos.auto.state import AutoState, own_state
from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState

FAST_FLOOR = 0.2  # Noise that is learned fast keeps this share of its ceiling, or it would vanish too early.
HOLD_STEPS = 2, 32  # The range of the time constants of held noise.
HOLDS_UNTIL = 0.3  # The share of the run over which the envs with held noise dwindle to none.


def limit_noise(state: TrainState, context: Context, share: float) -> Tensor:
    """The deviations are learned, up to this share of `network.init_log_std`'s. Returns their mean.

    They stay there during a search, which a cost on the actions would otherwise bring to rest.
    """
    policy, own = state.policy, own_state(state)
    if not policy.state_dependent_std and not policy.discrete:
        ceiling = context.config.network.init_log_std + math.log(share) + own.action_unit.log()
        floor = ceiling if own.is_searching else None
        policy.actor.log_std.clamp_(ceiling + math.log(FAST_FLOOR) if own.noise_rate > 1 else floor, ceiling)
    return policy.actor.log_std.exp().mean()


def held_envs(state: TrainState, share: float, progress: float) -> int:
    """White noise cancels itself, and never takes a slow system far. That matters while nothing shows the way."""
    own, envs = own_state(state), len(state.envs.age)
    if state.policy.discrete or not (own.is_sparse or own.awaits_success):
        return 0
    return min(math.ceil(share * max(1 - progress / HOLDS_UNTIL, 0) * envs), envs - 1)


def hold_noise(own: AutoState, envs: int, noise: Tensor) -> None:
    """Makes `noise` [time, env, action] an Ornstein-Uhlenbeck process of the same deviation, in the last `envs`."""
    shortest, longest = HOLD_STEPS
    times = shortest * (longest / shortest) ** torch.linspace(1, 0, envs, device=noise.device, dtype=noise.dtype)
    keep, held = (-1 / times[:, None]).exp(), 0 * noise[0] if own.held_noise is None else own.held_noise
    last, fresh = held[-envs:], (1 - keep.square()).sqrt()
    for step in noise[:, -envs:]:
        last = step.mul_(fresh).addcmul_(keep, last)
    own.held_noise = noise[-1].clone()

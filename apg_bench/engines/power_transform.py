"""A power transform of the rewards, which an objective may use in their place."""

from typing import NamedTuple

from torch import Tensor

from apg_bench.engines.graphs import is_exactly

TINY = 1e-30  # A share of the unit. Nearer to zero, the derivative would overflow.


class PowerTransform(NamedTuple):
    power: float = 1.0
    unit: float = 1.0

    def of(self, rewards: Tensor) -> Tensor:
        """unit (reward / unit) ^ power, for those that are positive."""
        if is_exactly(self.power, 1):
            return rewards
        shares = rewards / self.unit
        return (self.unit * shares.clamp_min(TINY) ** self.power).where(shares > TINY, rewards)


NO_TRANSFORM = PowerTransform()

"""Rewards that are almost zero until the goal is near, as exp(-distance^2) is. Their root shows the way from afar."""

from torch import Tensor

from apg_bench.algos.state import TrainState
from apg_bench.engines.power_transform import PowerTransform

FAINT, EVEN = 0.05, 0.6  # A root is taken from the first evenness, and until the second.
LOWEST_POWER, POWER_STEP = 0.1, 1.02  # The latter at each update.
RAW_FROM = 0.5  # Of the run. A root's best policy may not be the task's.


def root(state: TrainState) -> PowerTransform:
    return PowerTransform(state.memory.get("root_power", 1.0), state.memory.get("reward_range", (0.0, 1.0))[1])


def reward_statistics(rewards: Tensor, state: TrainState) -> tuple[Tensor, Tensor, Tensor]:
    """The lowest, the highest, and the evenness of the positive ones' roots.

    The evenness is Kish's effective sample size as a share: 1 if all are equal, and near 0 if a few outweigh the rest.
    """
    roots = rewards.clamp_min(0).double() ** root(state).power
    evenness = roots.sum().square() / roots.square().sum() / (rewards > 0).sum()
    return rewards.min(), rewards.max(), evenness.nan_to_num(1)


def steer_root(lowest: float, highest: float, evenness: float, state: TrainState, progress: float) -> None:
    """A task that has ever had a negative reward gets no root."""
    low, high = state.memory.get("reward_range", (0.0, 0.0))
    low, high = state.memory["reward_range"] = min(low, lowest), max(high, highest)
    power = root(state).power
    is_uneven = low == 0 and evenness < (FAINT if power == 1 else EVEN)
    power *= 1 / POWER_STEP if is_uneven else POWER_STEP
    state.memory["root_power"] = min(max(power, LOWEST_POWER, progress / RAW_FROM), 1.0)

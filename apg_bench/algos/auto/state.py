"""All that `auto` remembers between updates, beside its networks and optimisers."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from apg_bench.algos.state import TrainState


@dataclass
class AutoState:
    # What it found out before its first update
    action_unit: Tensor  # [action]: below 1 where the bounds are too wide.
    noise_rate: float = 1.0  # A factor on the log deviations' learning rate.
    has_clock: bool = False
    is_sparse: bool = False
    is_symmetric: bool = False
    uses_archive: bool = True
    reward_floor: float | None = None
    # What it steers
    analytic_lambda: float = 0.5
    reward_power: float = 1.0
    reward_range: tuple[float, float] = 0.0, 0.0
    success_bonus: float | None = None  # None until the first successes decide it.
    # Running statistics
    value_moments: tuple[int, float, float] | None = None  # The count of updates, the mean and the variance.
    estimates: tuple[Tensor, ...] | None = None  # See `estimator.py`.
    archive: tuple[Tensor, Tensor] | None = None  # States, and their ages.
    held_noise: Tensor | None = None  # [env, action]

    @property
    def awaits_success(self) -> bool:
        """Whether the task has a goal that training has not reached yet."""
        return self.success_bonus is None

    @property
    def is_searching(self) -> bool:
        """Whether it has yet to reach a goal to which no reward shows the way."""
        return self.is_sparse and self.awaits_success

    def state_dict(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        device = self.action_unit.device
        vars(self).update(tree_map_only(Tensor, lambda tensor: tensor.to(device), saved))


def own_state(state: TrainState) -> AutoState:
    return state.memory["auto"]


def from_earlier_release(state: TrainState) -> bool:
    """Converts the memory of a run that release eedc99c stored, and returns whether it was one."""
    memory, log_std = state.memory, state.policy.actor.log_std
    if "has_clock" not in memory:
        return False

    def converted(old: dict[str, Any]) -> AutoState:
        units = torch.ones_like(log_std[: len(log_std) // (1 + state.policy.state_dependent_std)])
        kept = {each.name: old[each.name] for each in fields(AutoState) if each.name in old}
        return AutoState(units, reward_power=old.get("root_power", 1.0), **kept)

    for name in memory.keys() & {"first", "best"}:
        memory[name]["auto"] = converted(memory[name].pop("memory")).state_dict()
    if "first" not in memory and "best" in memory:  # It is the best of the last policies, and not of the starts.
        state.best = {name: value for name, value in memory.pop("best").items() if name != "auto"}
    own = converted(memory)
    for name in memory.keys() - {"first", "best", "optimizers"}:
        del memory[name]
    memory["auto"] = own
    return True
